"""`python -m misfit_bayes`."""

from misfit_bayes.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
