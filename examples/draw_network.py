"""Draw a deep machine beside its 2D network, into the file named. Needs the draw extra."""

import sys

import bmnet

path = sys.argv[1] if len(sys.argv) > 1 else "network.png"
bmnet.DBM([6, 5, 4, 5, 3], seed=0).draw().savefig(path)
print(f"Wrote {path}")
