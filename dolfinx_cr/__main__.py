"""``python -m dolfinx_cr`` is the ``dolfinx-cr`` command."""

import sys

from dolfinx_cr.cli.main import main

sys.exit(main())
