"""From networks of one year to pathways: expand, join and chain."""
