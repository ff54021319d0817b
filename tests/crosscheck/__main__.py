import sys

from crosscheck.command import main

if __name__ == "__main__":
    sys.exit(main())
