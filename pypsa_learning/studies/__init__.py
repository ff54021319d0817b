"""Questions put to a study: compare, fit and sweep."""
