"""Runs on the real host, and writes one guest's data into a new folder. Emulated, this would take an hour.

Arguments: the folder, the corpus, the seed, the number of records in each store, and that of documents.
"""

import array, marshal, os, random, sqlite3, struct, sys, zlib

from records import DOCUMENT_BYTES, Records, encode


def redis_dump(values):
    """An RDB file of strings, with its checksum turned off."""

    def string(data):
        return b"\x80" + struct.pack(">I", len(data)) + data

    pairs = (b"\0" + string(b"order:%d" % key) + string(value) for key, value in enumerate(values))
    return b"REDIS0009\xfe\0" + b"".join(pairs) + b"\xff" + bytes(8)


def sqlite_file(values):
    database = sqlite3.connect(":memory:")
    database.execute("CREATE TABLE orders (id INTEGER PRIMARY KEY, body BLOB)")
    database.executemany("INSERT INTO orders VALUES (?, ?)", enumerate(values))
    database.commit()
    return database.serialize()


def documents(corpus, seed, count):
    """Every other one is the same in all guests, as the files of a common image are."""
    writers = [Records(random.Random(f"documents {whose}"), corpus) for whose in ("common", seed)]
    texts = (writers[number % 2].phrases(DOCUMENT_BYTES // 16) for number in range(count))
    return [text.encode()[:DOCUMENT_BYTES].ljust(DOCUMENT_BYTES) for text in texts]


def main(folder, corpus, seed, count, document_count):
    records = Records(random.Random(int(seed)), corpus)
    stores = [[records.new(key) for key in range(int(count))] for _ in range(3)]
    encoded = [[encode(record) for record in store] for store in stores]
    encoded.append(documents(corpus, seed, int(document_count)))
    checksums = [array.array("I", map(zlib.crc32, values)).tobytes() for values in encoded]
    files = {
        "dump.rdb": redis_dump(encoded[0]),
        "orders.db": sqlite_file(encoded[1]),
        "objects": marshal.dumps(stores[2]),
        "documents": b"".join(encoded[3]),
        "checksums": marshal.dumps(checksums),
    }
    os.mkdir(folder)
    for name, content in files.items():
        with open(os.path.join(folder, name), "wb") as file:
            file.write(content)


main(*sys.argv[1:])
