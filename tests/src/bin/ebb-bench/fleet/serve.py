"""Runs in a guest of the fleet. For each number on its input, it serves that many requests.

A request reads one record from each of Redis, SQLite and Python's own heap, and checks it against
the checksum of its latest version. One request in ten then replaces those records, and reads and checks a
document from a file. The guest has read its files once, so it caches them.

Arguments: the corpus and the seed. With none, it lists the files of the modules that it needs.
"""

import _socket, array, marshal, os, random, sqlite3, sys, time, zlib

from records import DOCUMENT_BYTES, Records, checksum, encode

# Requests go to Redis in batches, or the emulated processor would do little but switch tasks.
BATCH = 50


class Redis:
    def __init__(self):
        while not self.is_up():
            time.sleep(0.5)

    def is_up(self):
        self.socket = _socket.socket(_socket.AF_UNIX)
        if self.socket.connect_ex("redis.sock"):
            return False
        self.replies = open(self.socket.fileno(), "rb", closefd=False)
        return self.call(b"PING") == b"+PONG\r\n"

    def call(self, *words):
        parts = [b"$%d\r\n%s\r\n" % (len(word), word) for word in words]
        self.socket.sendall(b"*%d\r\n" % len(words) + b"".join(parts))
        return self.replies.readline()

    def read(self, keys):
        self.call(b"MGET", *[b"order:%d" % key for key in keys])
        return [self.replies.read(int(self.replies.readline()[1:]) + 2)[:-2] for _ in keys]

    def write(self, records):
        pairs = [(b"order:%d" % record["id"], encode(record)) for record in records]
        assert self.call(b"MSET", *sum(pairs, ())) == b"+OK\r\n"


class Sqlite:
    def __init__(self):
        self.database = sqlite3.connect("orders.db")
        self.database.executescript("PRAGMA synchronous = OFF; PRAGMA journal_mode = MEMORY")

    def read(self, keys):
        query = "SELECT id, body FROM orders WHERE id IN (%s)" % ",".join("?" * len(keys))
        found = dict(self.database.execute(query, keys))
        return [found[key] for key in keys]

    def write(self, records):
        rows = [(encode(record), record["id"]) for record in records]
        with self.database:
            self.database.executemany("UPDATE orders SET body = ? WHERE id = ?", rows)


class Heap:
    def __init__(self):
        self.records = load("objects")

    def read(self, keys):
        return [encode(self.records[key]) for key in keys]

    def write(self, records):
        for record in records:
            self.records[record["id"]] = record


def load(name):
    with open(name, "rb") as file:
        return marshal.loads(file.read())


def choose(count, records, number):
    """A log-uniform rank is Zipf's law, and the prime scatters the ranks over the keys."""
    return [int(count ** records.random.random()) * 7919 % count for _ in range(number)]


def serve_documents(file, checksums, records):
    for key in choose(len(checksums), records, BATCH // 10):
        document = os.pread(file.fileno(), DOCUMENT_BYTES, key * DOCUMENT_BYTES)
        assert zlib.crc32(document) == checksums[key], f"document {key} is wrong"


def serve_batch(store, checksums, records):
    keys = choose(len(checksums), records, BATCH)
    for key, value in zip(keys, store.read(keys)):
        assert zlib.crc32(value) == checksums[key], f"record {key} of {store} is wrong"
    changed = [records.new(key) for key in keys[::10]]
    store.write(changed)
    for record in changed:
        checksums[record["id"]] = checksum(record)


def main(corpus, seed):
    records = Records(random.Random(f"requests {seed}"), corpus)
    stores = [Redis(), Sqlite(), Heap()]
    checksums = [array.array("I", packed) for packed in load("checksums")]
    documents, buffer = open("documents", "rb", buffering=0), bytearray(1 << 20)
    for file in (open("orders.db", "rb", buffering=0), documents):
        while file.readinto(buffer):
            pass
    print("@ebb loaded", flush=True)
    for line in sys.stdin:
        for _ in range(int(line) // BATCH):
            for store, of_store in zip(stores, checksums):
                serve_batch(store, of_store, records)
            serve_documents(documents, checksums[-1], records)
        print("@ebb served", flush=True)


def list_modules():
    """Each line gives a file, and then where it goes. Compiled code does without its source."""
    for module in list(sys.modules.values()):
        path, compiled = getattr(module, "__file__", ""), getattr(module, "__cached__", None)
        if path.startswith(sys.prefix + "/lib/"):
            print(*((compiled, path + "c") if compiled and os.path.exists(compiled) else (path, path)))


if sys.argv[1:]:
    main(*sys.argv[1:])
else:
    list_modules()
