"""Every benchmark, one after the other.

python bench/run.py [--messages N] [--rounds N]
"""

import sys

import compute
import end_to_end

if __name__ == "__main__":
    arguments = end_to_end.arguments()
    failed = compute.main()
    print(flush=True)
    sys.exit(end_to_end.main(**arguments) or failed)
