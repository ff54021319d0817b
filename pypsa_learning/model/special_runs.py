"""The names of the modes without foresight."""

MYOPIC, NO_LEARNING = "myopic", "no learning"
