"""From networks of one year to a pathway. Read `build` first."""
