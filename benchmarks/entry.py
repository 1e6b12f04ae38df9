"""How every benchmark ends."""

import sys
from collections.abc import Callable

from plumb_vio.errors import PlumbError


def run_main(main: Callable[[], None]) -> None:
    try:
        main()
    except PlumbError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
    except KeyboardInterrupt:
        sys.exit(130)
