//! Shares one job between two threads.

/// Runs `other` on a new thread beside `own`, or after it if no thread can be had.
pub fn in_parallel<T: Send>(
    own: impl FnOnce() -> T,
    mut other: impl FnMut() -> T + Send,
) -> (T, T) {
    let (own, done) = std::thread::scope(|scope| {
        let helper = std::thread::Builder::new().spawn_scoped(scope, &mut other);
        (own(), helper.map(|thread| thread.join()))
    });
    match done {
        Ok(outcome) => (
            own,
            outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
        ),
        Err(_) => (own, other()),
    }
}
