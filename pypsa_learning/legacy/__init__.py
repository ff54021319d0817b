"""All that reads what earlier releases stored. Nothing here writes."""
