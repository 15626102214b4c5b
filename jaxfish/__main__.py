"""`python -m jaxfish`, for when the command is not on the PATH."""

import sys

from jaxfish.cli.main import main

sys.exit(main())
