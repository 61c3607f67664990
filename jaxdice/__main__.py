import sys

from jaxdice.app.cli.main import main

sys.exit(main())
