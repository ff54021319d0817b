"""What a command's exit code means."""

SUCCESS, NO_PLAN, BAD_INPUT, SHORT_OF_TARGET, INTERRUPTED = 0, 1, 2, 3, 130

HELP = """\
exit codes:
  0    success
  1    no plan was found, or a case of a sweep failed
  2    bad input
  3    with --strict: a plan was written, but the target was not reached
  130  ended by Ctrl-C or SIGTERM; the best plan so far was written, if there was one
"""
