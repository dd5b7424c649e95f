//! SQLite, with one table in an in-memory database.

use alloc::boxed::Box;
use core::ffi::{CStr, c_int};
use core::{mem, ptr, slice};

use libsqlite3_sys as ffi;

use crate::store::Store;
use crate::text::Texts;

const SCHEMA: &CStr =
    c"CREATE TABLE orders (id INTEGER PRIMARY KEY, version INTEGER NOT NULL, note TEXT NOT NULL)";

pub struct Sqlite {
    texts: Texts,
    begin: Statement,
    commit: Statement,
    insert: Statement,
    select: Statement,
    update: Statement,
}

impl Sqlite {
    /// Leaves a transaction open for the insertions.
    pub fn open(texts: Texts) -> Self {
        let mut database = ptr::null_mut();
        // SAFETY: the name is a C string, and the handle has a place to go.
        let status = unsafe { ffi::sqlite3_open(c":memory:".as_ptr(), &raw mut database) };
        assert_eq!(status, ffi::SQLITE_OK, "SQLite cannot open a database");
        // SAFETY: the database is never closed.
        let prepare = |sql| unsafe { Statement::prepare(database, sql) };
        assert!(prepare(SCHEMA).execute(), "SQLite cannot make its table");
        let mut sqlite = Self {
            texts,
            begin: prepare(c"BEGIN"),
            commit: prepare(c"COMMIT"),
            insert: prepare(c"INSERT INTO orders VALUES (?1, ?2, ?3)"),
            select: prepare(c"SELECT version, note FROM orders WHERE id = ?1"),
            update: prepare(c"UPDATE orders SET version = ?2, note = ?3 WHERE id = ?1"),
        };
        assert!(sqlite.begin(), "SQLite cannot begin to load");
        sqlite
    }
}

impl Store for Sqlite {
    fn insert(&mut self, id: u32) {
        let is_stored = self.insert.write(id, 0, self.texts.of(id, 0));
        assert!(is_stored, "SQLite cannot insert row {id}");
    }

    fn finish_loading(&mut self) {
        assert!(self.commit(), "SQLite cannot commit its rows");
    }

    fn begin(&mut self) -> bool {
        self.begin.execute()
    }

    fn read(&mut self, id: u32, versions: &[u8]) -> bool {
        let version = versions[id as usize];
        self.select.read(id, |found, note| {
            found == i64::from(version) && self.texts.matches(id, version, note)
        })
    }

    fn update(&mut self, id: u32, version: u8) -> bool {
        let next = version.wrapping_add(1);
        self.update.write(id, next, self.texts.of(id, next))
    }

    fn commit(&mut self) -> bool {
        self.commit.execute()
    }
}

/// A prepared statement, which is never finalised.
struct Statement(*mut ffi::sqlite3_stmt);

impl Statement {
    /// # Safety
    ///
    /// The database must stay open for ever.
    unsafe fn prepare(database: *mut ffi::sqlite3, sql: &CStr) -> Self {
        let (mut handle, no_rest) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: the caller's promise, and the text is a C string.
        let status = unsafe {
            ffi::sqlite3_prepare_v2(database, sql.as_ptr(), -1, &raw mut handle, no_rest)
        };
        assert_eq!(status, ffi::SQLITE_OK, "SQLite cannot prepare {sql:?}");
        Self(handle)
    }

    fn execute(&mut self) -> bool {
        // SAFETY: the statement is valid.
        unsafe {
            let status = ffi::sqlite3_step(self.0);
            ffi::sqlite3_reset(self.0);
            status == ffi::SQLITE_DONE
        }
    }

    fn write(&mut self, id: u32, version: u8, note: &[u8]) -> bool {
        let bytes = c_int::try_from(note.len()).expect("notes are short");
        // SAFETY: the statement is valid, and SQLite copies the note.
        unsafe {
            ffi::sqlite3_bind_int64(self.0, 1, id.into());
            ffi::sqlite3_bind_int64(self.0, 2, version.into());
            ffi::sqlite3_bind_text(
                self.0,
                3,
                note.as_ptr().cast(),
                bytes,
                ffi::SQLITE_TRANSIENT(),
            );
        }
        self.execute()
    }

    fn read(&mut self, id: u32, check: impl FnOnce(i64, &[u8]) -> bool) -> bool {
        // SAFETY: the statement is valid, and the note's bytes last until it is reset.
        unsafe {
            ffi::sqlite3_bind_int64(self.0, 1, id.into());
            let is_right = ffi::sqlite3_step(self.0) == ffi::SQLITE_ROW && {
                let note = ffi::sqlite3_column_text(self.0, 1);
                let bytes = ffi::sqlite3_column_bytes(self.0, 1).cast_unsigned() as usize;
                let version = ffi::sqlite3_column_int64(self.0, 0);
                !note.is_null() && check(version, slice::from_raw_parts(note, bytes))
            };
            ffi::sqlite3_reset(self.0);
            is_right
        }
    }
}

/// SQLite needs a file system to be registered, though an in-memory database opens no file.
#[unsafe(no_mangle)]
extern "C" fn sqlite3_os_init() -> c_int {
    let file_system = Box::new(ffi::sqlite3_vfs {
        iVersion: 1,
        zName: c"none".as_ptr(),
        // SAFETY: the rest are integers, pointers and optional functions.
        ..unsafe { mem::zeroed() }
    });
    // SAFETY: the description is never freed.
    unsafe { ffi::sqlite3_vfs_register(Box::into_raw(file_system), 1) }
}
