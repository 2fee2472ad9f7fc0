//! A part of a file mapped into memory, so that its samples are read without a copy.
//!
//! If the file shrinks, reading a lost page raises SIGBUS, which kills the process unless a handler is
//! installed. A library must not install signal handlers by itself, so files are mapped only after the
//! program has called [`allow_mapping`]. Only the `padsm` command does; other programs read recordings with
//! `read`.

use std::fs::File;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use memmap2::{Mmap, MmapOptions};
use padsm_phy::samples::SharedMemory;

/// Mapped pages are released from resident memory in steps of this many bytes.
const RELEASE_STEP: usize = 2 << 20;
/// Pages are mapped ahead of the reader in steps of this many bytes.
#[cfg(target_os = "linux")]
const POPULATE_STEP: usize = 1 << 20;

/// Whether the SIGBUS handler is installed.
static IS_ALLOWED: AtomicBool = AtomicBool::new(false);

/// The address range of one mapping, in atomics that the SIGBUS handler can read. An unused entry has a start
/// address of 0.
struct Entry {
    start: AtomicUsize,
    end: AtomicUsize,
    is_damaged: AtomicBool,
}

static ENTRIES: [Entry; 64] = [const {
    Entry { start: AtomicUsize::new(0), end: AtomicUsize::new(0), is_damaged: AtomicBool::new(false) }
}; 64];

/// A read-only mapping of part of a file.
pub struct Mapping {
    file: File,
    pages: Mmap,
    /// The file size that the mapping needs. A smaller file has been truncated.
    file_bytes: u64,
    entry: &'static Entry,
    released: AtomicUsize,
}

#[expect(unsafe_code, reason = "mapping a file is a system boundary")]
impl Mapping {
    /// Whether the program has called [`allow_mapping`]. If not, a mapped file that shrinks kills the process.
    pub fn is_allowed() -> bool {
        IS_ALLOWED.load(SeqCst)
    }

    /// Maps `length` bytes of `file` from `offset`. Returns `None` if mapping fails.
    pub fn new(file: File, offset: u64, length: u64) -> Option<Self> {
        let file_bytes = offset.checked_add(length)?;
        // SAFETY: another program may change the mapped bytes, just as it may between two `read` calls. That
        // is harmless here: any bit pattern is a valid sample, and no index depends on reading the same bytes
        // twice.
        let pages =
            unsafe { MmapOptions::new().offset(offset).len(length.try_into().ok()?).map(&file) }.ok()?;
        // Ask for huge pages, which the kernel uses for data that is not yet in the page cache. Failure is
        // harmless.
        #[cfg(target_os = "linux")]
        let _ = pages.advise(memmap2::Advice::HugePage);
        let addresses = pages.as_ptr_range();
        let claim =
            |entry: &&Entry| entry.start.compare_exchange(0, addresses.start.addr(), SeqCst, SeqCst).is_ok();
        let entry = ENTRIES.iter().find(claim)?;
        entry.is_damaged.store(false, SeqCst);
        entry.end.store(addresses.end.addr(), SeqCst);
        Some(Self { file, pages, file_bytes, entry, released: 0.into() })
    }

    /// Whether a read has hit a page that the file no longer has, raising SIGBUS.
    pub fn is_damaged(&self) -> bool {
        self.entry.is_damaged.load(SeqCst)
    }

    /// Whether every byte read so far really came from the file. The file size is checked too, because a file
    /// truncated within a page reads as zeros for the rest of that page, without SIGBUS.
    pub fn is_whole(&self) -> bool {
        !self.is_damaged() && self.file.metadata().is_ok_and(|about| about.len() >= self.file_bytes)
    }

    /// Returns the bytes in `range`, for a reader that goes through the file in order. Later pages are mapped now,
    /// because the processor ignores a prefetch from a page that is not mapped.
    pub fn read(&self, range: Range<usize>) -> &[u8] {
        #[cfg(target_os = "linux")]
        if range.start / POPULATE_STEP < range.end / POPULATE_STEP {
            let first = self.pages.len().min((range.end / POPULATE_STEP + 1) * POPULATE_STEP);
            let length = POPULATE_STEP.min(self.pages.len() - first);
            // Failure is harmless: page faults then map the pages.
            let _ = self.pages.advise_range(memmap2::Advice::PopulateRead, first, length);
        }
        &self.pages[range]
    }

    /// Takes the pages of these bytes out of the process's resident memory.
    fn drop_pages(&self, bytes: Range<usize>) {
        // SAFETY: nothing was written to these pages, so they come back from the file as they were.
        #[cfg(unix)]
        let _ = unsafe {
            self.pages.unchecked_advise_range(memmap2::UncheckedAdvice::DontNeed, bytes.start, bytes.len())
        };
    }
}

impl SharedMemory for Mapping {
    fn bytes(&self) -> &[u8] {
        &self.pages
    }

    fn release(&self, end: usize) {
        let end = end.min(self.pages.len()) / RELEASE_STEP * RELEASE_STEP;
        let before = self.released.fetch_max(end, SeqCst);
        if before < end {
            // Also drop the last few released ranges of pages again, because the receiver may have re-read
            // them.
            self.drop_pages(before.saturating_sub(4 * RELEASE_STEP)..end);
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.entry.end.store(0, SeqCst);
        self.entry.start.store(0, SeqCst);
    }
}

/// Installs a process-wide SIGBUS handler, which allows `rx` to memory-map recordings. If a mapped file
/// shrinks, the handler maps zeros over the lost page and all later ones, and records the loss for
/// [`Mapping::is_whole`].
#[cfg(all(feature = "cli", target_os = "linux"))]
#[expect(unsafe_code, reason = "signals are a system boundary")]
pub fn allow_mapping() {
    use std::ffi::{c_int, c_void};
    use std::sync::OnceLock;

    use libc::{MAP_ANONYMOUS, MAP_FAILED, MAP_FIXED, MAP_PRIVATE, PROT_READ, SIGBUS, sigaction};

    /// The previous SIGBUS action, and the page size.
    static BEFORE: OnceLock<(sigaction, usize)> = OnceLock::new();

    extern "C" fn on_bus_error(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
        // SAFETY: the kernel passes a valid `siginfo_t`. The replaced pages belong to a live mapping, because
        // a read of them has just faulted. These calls take no locks, so they are safe in a signal handler.
        unsafe {
            let (address, Some((before, page))) = ((*info).si_addr(), BEFORE.get()) else { return };
            let holds =
                |entry: &&Entry| (entry.start.load(SeqCst)..entry.end.load(SeqCst)).contains(&address.addr());
            if let Some(entry) = ENTRIES.iter().find(holds) {
                entry.is_damaged.store(true, SeqCst);
                let start = address.map_addr(|address| address / page * page);
                let (rest, flags) =
                    (entry.end.load(SeqCst) - start.addr(), MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS);
                if libc::mmap(start, rest, PROT_READ, flags, -1, 0) != MAP_FAILED {
                    return;
                }
            }
            // The fault is not in one of our mappings. Restore the previous handler, which gets the signal
            // when the faulting instruction is retried.
            sigaction(SIGBUS, before, std::ptr::null_mut());
        }
    }

    // SAFETY: zeros are a valid action, and the handler has the signature that `SA_SIGINFO` calls for.
    BEFORE.get_or_init(|| unsafe {
        let mut before: sigaction = std::mem::zeroed();
        let handler = on_bus_error as extern "C" fn(_, _, _) as usize;
        let action =
            sigaction { sa_sigaction: handler, sa_flags: libc::SA_SIGINFO | libc::SA_ONSTACK, ..before };
        IS_ALLOWED.store(sigaction(SIGBUS, &action, &mut before) == 0, SeqCst);
        (before, libc::sysconf(libc::_SC_PAGESIZE) as usize)
    });
}

#[cfg(all(test, feature = "cli", target_os = "linux"))]
mod tests {
    use std::io::Write;
    use std::os::unix::fs::FileExt;

    use super::*;

    /// Whether the page of `byte` is in this process's page table, which is bit 63 of its `pagemap` entry.
    #[expect(unsafe_code, reason = "the page size comes from the C library")]
    fn is_mapped(byte: &u8) -> bool {
        // SAFETY: `sysconf` has no preconditions.
        let page = std::ptr::from_ref(byte).addr() / unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let mut entry = [0; 8];
        File::open("/proc/self/pagemap").unwrap().read_exact_at(&mut entry, 8 * page as u64).unwrap();
        u64::from_ne_bytes(entry) >> 63 == 1
    }

    #[test]
    fn reading_in_order_maps_the_following_pages_up_to_the_end_of_the_file() {
        const SIZE: usize = 5 * POPULATE_STEP + 12_345;
        const PIECE: usize = 100_000;
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&vec![1; SIZE]).unwrap();
        let mapping = Mapping::new(file, 4, SIZE as u64 - 4).unwrap();
        let bytes = mapping.bytes();
        assert!(!is_mapped(&bytes[2 * POPULATE_STEP]));
        for first in (0..bytes.len()).step_by(PIECE) {
            let end = bytes.len().min(first + PIECE);
            assert_eq!(mapping.find(mapping.read(first..end)), Some(first..end));
            let ahead = (end + POPULATE_STEP).min(bytes.len() - 1);
            assert!(end < POPULATE_STEP || is_mapped(&bytes[ahead]), "{ahead}");
        }
    }

    #[test]
    fn released_bytes_stay_and_those_that_the_file_loses_are_zeros_and_noticed() {
        const SIZE: usize = 3 * RELEASE_STEP;
        allow_mapping();
        for (left, is_damaged) in [(SIZE - 1, false), (RELEASE_STEP + 5, true)] {
            let mut file = tempfile::tempfile().unwrap();
            file.write_all(&vec![1; SIZE]).unwrap();
            let mapping = Mapping::new(file.try_clone().unwrap(), 3, SIZE as u64 - 3).unwrap();
            let sum =
                || std::hint::black_box(mapping.bytes()).iter().map(|&byte| usize::from(byte)).sum::<usize>();
            assert_eq!((mapping.find(&mapping.bytes()[7..9]), mapping.find(&[1; 2])), (Some(7..9), None));
            mapping.release(SIZE / 2);
            assert!(sum() == SIZE - 3 && mapping.is_whole());
            file.set_len(left as u64).unwrap();
            assert!(sum() == left - 3 && !mapping.is_whole() && mapping.is_damaged() == is_damaged);
        }
    }
}
