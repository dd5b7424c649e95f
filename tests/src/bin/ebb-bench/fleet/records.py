"""The records that a guest of the fleet keeps: orders, with ids, numbers and a note in English."""

import zlib

DOCUMENT_BYTES = 16384


class Records:
    def __init__(self, random, corpus):
        self.random = random
        with open(corpus) as file:
            self.words = file.read().replace('"', "").split()

    def phrases(self, count):
        """Runs of three words, so that a note reads like English and no two are alike."""
        starts = self.random.choices(range(len(self.words) - 3), k=count)
        return " ".join([" ".join(self.words[start : start + 3]) for start in starts])

    def new(self, key):
        """A record of about 900 bytes."""
        bits = self.random.getrandbits
        return {
            "id": key,
            "session": "%032x" % bits(128),
            "customer": "%s%d@example.com" % (self.random.choice(self.words), bits(16)),
            "address": "10.%d.%d.%d" % (bits(8), bits(8), bits(8)),
            "updated": 1_700_000_000_000 + bits(34),
            "items": [(bits(20), 1 + bits(2), bits(14)) for _ in range(1 + bits(3))],
            "title": self.phrases(2),
            "note": self.phrases(16 + bits(5)),
        }


def encode(record):
    return repr(record).encode()


def checksum(record):
    return zlib.crc32(encode(record))
