"""Runs on the real host, and writes one guest's data as a tar file. Emulated, this would take an hour.

Arguments: the file, the corpus, the seed, and the number of records in each store.
"""

import array, io, marshal, random, sqlite3, struct, sys, tarfile, zlib

from records import Records, encode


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


def main(path, corpus, seed, count):
    records = Records(random.Random(int(seed)), corpus)
    stores = [[records.new(key) for key in range(int(count))] for _ in range(3)]
    encoded = [[encode(record) for record in store] for store in stores]
    checksums = [array.array("I", map(zlib.crc32, values)).tobytes() for values in encoded]
    files = {
        "dump.rdb": redis_dump(encoded[0]),
        "orders.db": sqlite_file(encoded[1]),
        "objects": marshal.dumps(stores[2]),
        "checksums": marshal.dumps(checksums),
    }
    with tarfile.open(path, "w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


main(*sys.argv[1:])
