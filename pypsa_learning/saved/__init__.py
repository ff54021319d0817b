"""Work that is kept on disk, and the test of whether it still fits what is to be solved."""
