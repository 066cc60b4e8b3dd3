import sys

from cgkn.cli import main

sys.exit(main())
