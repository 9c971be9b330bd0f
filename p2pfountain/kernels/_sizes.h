/* The layout of a data packet, in bytes. sizes.py and packets.py have the same numbers for machines with
 * no compiler, and tests/kernels/test_sizes.py keeps them equal. */
#ifndef P2PFOUNTAIN_SIZES_H
#define P2PFOUNTAIN_SIZES_H

enum { HEADER = 8, NAME = 8, BLOCK = 1184, TRAILER = 32, PACKET = HEADER + NAME + BLOCK + TRAILER };

#endif
