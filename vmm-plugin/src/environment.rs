//! Keeps the variables that load this library from the programs that a VMM starts.
//!
//! A wrapper must pass them on, so they stay until the process is known to be the VMM.

use std::env;
use std::ffi::{CStr, CString, c_char};
use std::os::unix::ffi::OsStringExt;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering};

use ebb_protocol::plugin::SETTINGS_VARIABLE;

/// An environment as C has it: strings, and then a null pointer.
pub type List = *const *const c_char;

const PRELOAD: &str = "LD_PRELOAD";

/// How `ebb run` names this library.
const PLUGIN_PREFIX: &[u8] = b"/proc/self/fd/";

/// The variables as they were, once they are hidden.
static HIDDEN: OnceLock<Vec<CString>> = OnceLock::new();

unsafe extern "C" {
    static environ: AtomicPtr<*const c_char>;
}

/// This process's own environment.
pub fn own() -> List {
    // SAFETY: the C library defines it as a pointer, and an atomic one has the same layout.
    unsafe { environ.load(Ordering::Acquire) }
}

/// The strings of a valid environment, which may be null.
pub unsafe fn variables<'a>(list: List) -> impl Iterator<Item = &'a CStr> {
    (0..).map_while(move |index| {
        // SAFETY: the list ends with a null pointer, and until then holds C strings.
        unsafe {
            let variable = *list.as_ref().map(|_| list.add(index))?;
            (!variable.is_null()).then(|| CStr::from_ptr(variable))
        }
    })
}

pub fn is_hidden() -> bool {
    HIDDEN.get().is_some()
}

/// Leaves the environment as it was before `ebb run`.
pub fn hide() {
    HIDDEN.get_or_init(|| {
        let value_of = |name| env::var_os(name).map(OsStringExt::into_vec);
        let hidden = [PRELOAD, SETTINGS_VARIABLE].map(|name| variable(name, &value_of(name)?));
        let others = value_of(PRELOAD).and_then(|list| variable(PRELOAD, &without_plugin(&list)?));
        let others = others.map(|it| &*Box::leak(it.into_boxed_c_str()));
        // SAFETY: the process's own environment is valid.
        let list = unsafe { replaced(own(), others) };
        // SAFETY: as in `own`. Unlike `unsetenv`, this leaves the old list whole for threads that read it.
        unsafe { environ.store(list.cast_mut(), Ordering::Release) };
        hidden.into_iter().flatten().collect()
    });
}

/// A valid environment with the variables back in it, for a VMM that becomes its own successor.
pub unsafe fn restored(list: List) -> List {
    HIDDEN.get().map_or(list, |hidden| {
        // SAFETY: the caller passes a valid environment.
        unsafe { replaced(list, hidden.iter().map(CString::as_c_str)) }
    })
}

/// A copy of a valid environment, with `new` in place of the two variables. It is never freed.
unsafe fn replaced(list: List, new: impl IntoIterator<Item = &'static CStr>) -> List {
    // SAFETY: the caller passes a valid environment.
    let kept = unsafe { variables(list) }.filter(|variable| !loads_plugin(variable));
    let pointers = kept.chain(new).map(CStr::as_ptr).chain([ptr::null()]);
    Vec::from_iter(pointers).leak().as_ptr()
}

/// Whether this is one of the two variables without which a VMM is not paged.
pub fn loads_plugin(variable: &CStr) -> bool {
    let name = variable.to_bytes().split(|byte| *byte == b'=').next();
    [PRELOAD, SETTINGS_VARIABLE]
        .iter()
        .any(|needed| name == Some(needed.as_bytes()))
}

fn variable(name: &str, value: &[u8]) -> Option<CString> {
    CString::new([name.as_bytes(), b"=", value].concat()).ok()
}

/// The other libraries of a list, if there are any. A wrapper may have added its own at either end.
fn without_plugin(list: &[u8]) -> Option<Vec<u8>> {
    let libraries = list.split(|byte| b": ".contains(byte));
    let others = Vec::from_iter(libraries.filter(|path| !path.starts_with(PLUGIN_PREFIX)));
    (!others.is_empty()).then(|| others.join(&b':'))
}
