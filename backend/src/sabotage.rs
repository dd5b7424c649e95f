//! Lets tests kill the daemon at a named step, or take a guard out. A release build has none of it.

/// Kills the daemon when it gets here for the Nth time, if `EBB_TEST_CRASH` is `NAME:N`.
macro_rules! crash_point {
    ($name:literal) => {
        #[cfg(debug_assertions)]
        $crate::sabotage::armed::pass($name);
    };
}

/// Whether `EBB_TEST_WITHOUT` names this guard, to prove that a test fails without it.
macro_rules! is_taken_out {
    ($name:literal) => {{
        #[cfg(debug_assertions)]
        let is_out = $crate::sabotage::armed::GUARD.as_deref() == Some($name);
        #[cfg(not(debug_assertions))]
        let is_out = false;
        is_out
    }};
}

pub(crate) use {crash_point, is_taken_out};

#[cfg(debug_assertions)]
pub mod armed {
    use std::env;
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicU64, Ordering};

    use rustix::process::{Signal, getpid, kill_process};

    pub static GUARD: LazyLock<Option<String>> =
        LazyLock::new(|| env::var("EBB_TEST_WITHOUT").ok());

    static CRASH: LazyLock<Option<(String, AtomicU64)>> = LazyLock::new(|| {
        let setting = env::var("EBB_TEST_CRASH").ok()?;
        let (name, count) = setting.rsplit_once(':')?;
        Some((name.to_owned(), AtomicU64::new(count.parse().ok()?)))
    });

    pub fn pass(point: &str) {
        if let Some((name, left)) = &*CRASH
            && name == point
            && left.fetch_sub(1, Ordering::Relaxed) == 1
        {
            eprintln!("crash point {point}");
            kill_process(getpid(), Signal::KILL).expect("a process may signal itself");
        }
    }
}
