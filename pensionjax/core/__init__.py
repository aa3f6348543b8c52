"""What all three model families share: parts, methods, results and errors."""

import time

IMPORTED_AT = time.time()  # source that is newer than this may not be what is running
