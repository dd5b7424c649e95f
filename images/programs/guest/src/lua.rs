//! Lua, running `records.lua` under its generational collector.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::{ptr, slice};

use crate::store::Store;
use crate::text::Texts;

const SCRIPT: &CStr = {
    let text = concat!(include_str!("records.lua"), "\0");
    match CStr::from_bytes_with_nul(text.as_bytes()) {
        Ok(script) => script,
        Err(_) => panic!("the script holds a NUL"),
    }
};

const GC_STOP: c_int = 0;
const GC_RESTART: c_int = 1;
const GC_GENERATIONAL: c_int = 10;
/// The heap's growth between minor collections. With Lua's default of 20, a hot third and the young
/// objects would not fit in half of the program's memory.
const MINOR_PERCENT: c_int = 2;
/// Its growth between major collections, which is Lua's default.
const MAJOR_PERCENT: c_int = 100;

type State = *mut c_void;

unsafe extern "C" {
    fn lua_newstate(
        allocate: unsafe extern "C" fn(*mut c_void, *mut usize, usize, usize) -> *mut usize,
        context: *mut c_void,
    ) -> State;
    fn luaL_loadstring(state: State, script: *const c_char) -> c_int;
    fn lua_gc(state: State, what: c_int, ...) -> c_int;
    fn lua_getglobal(state: State, name: *const c_char) -> c_int;
    fn lua_pushinteger(state: State, value: i64);
    fn lua_pushlstring(state: State, text: *const u8, bytes: usize) -> *const u8;
    fn lua_callk(state: State, arguments: c_int, results: c_int, context: isize, then: usize);
    fn lua_tolstring(state: State, index: c_int, bytes: *mut usize) -> *const u8;
    fn lua_settop(state: State, index: c_int);
}

unsafe extern "C" fn allocate(
    _: *mut c_void,
    old: *mut usize,
    _: usize,
    bytes: usize,
) -> *mut usize {
    // SAFETY: Lua gives null, or a block that this function returned.
    unsafe {
        if bytes > 0 {
            return crate::c_library::realloc(old, bytes);
        }
        crate::c_library::free(old);
    }
    ptr::null_mut()
}

pub struct Lua {
    /// It is never closed.
    state: State,
    texts: Texts,
}

impl Lua {
    pub fn open(texts: Texts) -> Self {
        // SAFETY: the state is new, and the chunk is on its stack when it is called.
        let state = unsafe {
            let state = lua_newstate(allocate, ptr::null_mut());
            assert_eq!(
                luaL_loadstring(state, SCRIPT.as_ptr()),
                0,
                "Lua refuses the script"
            );
            lua_callk(state, 0, 0, 0, 0);
            // Loading makes no garbage.
            lua_gc(state, GC_STOP);
            state
        };
        Self { state, texts }
    }

    /// Calls a function with a record's id and version. Its result stays on the stack until the next call.
    fn call(&mut self, function: &CStr, id: u32, version: u8) {
        // SAFETY: the stack has room, and holds the function and its arguments.
        unsafe {
            lua_settop(self.state, 0);
            lua_getglobal(self.state, function.as_ptr());
            lua_pushinteger(self.state, id.into());
            lua_pushinteger(self.state, version.into());
            lua_callk(self.state, 2, 1, 0, 0);
        }
    }
}

impl Store for Lua {
    fn insert(&mut self, id: u32) {
        let note = self.texts.of(id, 0);
        // SAFETY: the stack has room, and holds the function and its arguments. Lua copies the note.
        unsafe {
            lua_getglobal(self.state, c"insert".as_ptr());
            lua_pushinteger(self.state, id.into());
            lua_pushlstring(self.state, note.as_ptr(), note.len());
            lua_callk(self.state, 2, 0, 0, 0);
        }
    }

    fn finish_loading(&mut self) {
        // SAFETY: each request has the arguments that it takes.
        unsafe {
            lua_gc(self.state, GC_RESTART);
            lua_gc(self.state, GC_GENERATIONAL, MINOR_PERCENT, MAJOR_PERCENT);
        }
    }

    fn begin(&mut self) -> bool {
        self.call(c"begin", 0, 0);
        true
    }

    fn read(&mut self, id: u32, versions: &[u8]) -> bool {
        self.call(c"read", id, versions[id as usize]);
        let mut bytes = 0;
        // SAFETY: the result is on the stack, which keeps its bytes alive.
        unsafe {
            let note = lua_tolstring(self.state, -1, &raw mut bytes);
            !note.is_null()
                && self
                    .texts
                    .matches(id, 0, slice::from_raw_parts(note, bytes))
        }
    }

    fn update(&mut self, id: u32, version: u8) -> bool {
        self.call(c"update", id, version.wrapping_add(1));
        true
    }
}
