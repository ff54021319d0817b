"""From networks of one year to a pathway. Start with `expand` or `join`, then read `build`."""
