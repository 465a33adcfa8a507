import sys

from efdm_jax.cli import main

sys.exit(main())
