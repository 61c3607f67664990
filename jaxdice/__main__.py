import sys

from jaxdice.cli.main import main

sys.exit(main())
