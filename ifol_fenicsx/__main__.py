"""Run the command line, as `python -m ifol_fenicsx`."""

import gc
import sys

from ifol_fenicsx._cli import main

gc.freeze()
sys.exit(main())
