//! Parallel work whose result does not depend on the number of threads.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::error::{Result, require};

/// The number of threads to use: `wanted`, or by default one for each core.
pub fn threads(wanted: Option<usize>) -> Result<usize> {
    let threads =
        wanted.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from).min(1024));
    require!((1..=1024).contains(&threads), "threads = {threads} is out of range; use 1 to 1024");
    Ok(threads)
}

/// Shares `count` numbered pieces of work between threads, and folds their results into `total` in order of
/// their numbers, until `add` returns true. Returns `None` if `stop` was set first.
///
/// `worker` creates each thread's closure. That closure gets a piece's number, and a function that says
/// whether to return early. `progress` is called with the running total, on the caller's thread.
pub fn fold_in_order<T: Send, S: Send, W: FnMut(u64, &dyn Fn() -> bool) -> Option<T>>(
    (count, threads, stop): (u64, usize, &AtomicBool),
    total: S,
    worker: impl Fn() -> W + Sync,
    add: impl Fn(&mut S, T) -> bool + Sync,
    mut progress: impl FnMut(&S),
) -> Option<S> {
    let (claimed, met) = (AtomicU64::new(0), AtomicBool::new(false));
    let tally = Mutex::new((total, 0, BTreeMap::new()));
    let halted = || stop.load(Relaxed) || met.load(Relaxed);
    let work = |progress: &mut dyn FnMut(&S)| {
        let mut worker = worker();
        while let Some(piece) =
            Some(claimed.fetch_add(1, Relaxed)).filter(|&piece| piece < count && !halted())
        {
            let Some(result) = worker(piece, &halted) else { return };
            let (total, added, waiting) = &mut *tally.lock().expect("no worker panics");
            waiting.insert(piece, result);
            while let Some(result) = waiting.remove(added).filter(|_| !met.load(Relaxed)) {
                *added += 1;
                met.store(add(total, result) || *added == count, Relaxed);
            }
            progress(total);
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..count.min(threads as u64) {
            // If a thread cannot be started, the other threads do its share.
            let _ = std::thread::Builder::new().spawn_scoped(scope, || work(&mut |_| {}));
        }
        work(&mut progress);
    });
    met.into_inner().then(|| tally.into_inner().expect("no worker panics").0)
}
