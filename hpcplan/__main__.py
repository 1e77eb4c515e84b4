import sys

from hpcplan.cli import main

sys.exit(main())
