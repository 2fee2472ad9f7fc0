//! A part of a file mapped into memory, so that it is read without a copy.
//!
//! Reading a page that the file has lost raises SIGBUS, which would kill the process. A handler puts zeros in place
//! of that page and all after it, and notes it for [`Mapping::is_whole`].

use std::fs::File;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use padsm_phy::samples::SharedMemory;

/// The bytes whose pages are let go of at a time. It is a multiple of any page's size.
const RELEASE_STEP: usize = 2 << 20;
/// The same for their page tables, which holds up other threads' page faults.
const REMAP_STEP: usize = 256 << 20;

/// The addresses of one mapping, in a form that a signal handler may read. A free entry starts at 0.
struct Entry {
    start: AtomicUsize,
    end: AtomicUsize,
    is_damaged: AtomicBool,
}

static ENTRIES: [Entry; 64] = [const {
    Entry { start: AtomicUsize::new(0), end: AtomicUsize::new(0), is_damaged: AtomicBool::new(false) }
}; 64];

pub struct Mapping {
    file: File,
    /// From the file's start, and the bytes of it that are wanted.
    pages: &'static [u8],
    wanted: Range<usize>,
    entry: &'static Entry,
    released: AtomicUsize,
}

impl Mapping {
    /// Maps `length` bytes from `offset`, unless the system cannot.
    pub fn new(file: File, offset: u64, length: u64) -> Option<Self> {
        let wanted = usize::try_from(offset).ok()?..usize::try_from(offset.checked_add(length)?).ok()?;
        let entry = ENTRIES
            .iter()
            .find(|entry| entry.start.compare_exchange(0, usize::MAX, SeqCst, SeqCst).is_ok())?;
        let Some(pages) = system::map(&file, wanted.end) else {
            entry.start.store(0, SeqCst);
            return None;
        };
        entry.is_damaged.store(false, SeqCst);
        entry.start.store(pages.as_ptr().addr(), SeqCst);
        entry.end.store(pages.as_ptr_range().end.addr(), SeqCst);
        Some(Self { file, pages, wanted, entry, released: 0.into() })
    }

    /// Whether a lost page has been read.
    pub fn is_damaged(&self) -> bool {
        self.entry.is_damaged.load(SeqCst)
    }

    /// Whether every byte that was read was the file's. The size is checked too, because a file that was cut inside
    /// a page gives zeros for the rest of that page, with no signal.
    pub fn is_whole(&self) -> bool {
        !self.is_damaged() && self.file.metadata().is_ok_and(|about| about.len() >= self.pages.len() as u64)
    }
}

impl SharedMemory for Mapping {
    fn bytes(&self) -> &[u8] {
        &self.pages[self.wanted.clone()]
    }

    /// Frees the process's memory for the bytes before `end`. They can still be read.
    fn release(&self, end: usize) {
        let end = (self.wanted.start + end).min(self.wanted.end) / RELEASE_STEP * RELEASE_STEP;
        match self.released.fetch_max(end, SeqCst) {
            before if before / REMAP_STEP < end / REMAP_STEP => {
                // A failure may have left these addresses without their pages.
                let is_lost = !system::map_again(&self.file, &self.pages[..end]);
                self.entry.is_damaged.fetch_or(is_lost, SeqCst);
            }
            // Bytes that were released may have been read again since.
            before if before < end => {
                system::release(&self.pages[before.saturating_sub(4 * RELEASE_STEP)..end])
            }
            _ => {}
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.entry.end.store(0, SeqCst);
        system::unmap(self.pages);
        self.entry.start.store(0, SeqCst);
    }
}

#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "mapping and signals are system calls")]
mod system {
    use std::ffi::{c_int, c_void};
    use std::fs::File;
    use std::os::fd::AsRawFd;
    use std::ptr::{null, null_mut};
    use std::sync::OnceLock;

    use libc::{MAP_ANONYMOUS, MAP_FAILED, MAP_FIXED, MAP_PRIVATE, PROT_READ, SIGBUS, mmap, sigaction};

    use super::{ENTRIES, Entry, SeqCst};

    /// What the process did on SIGBUS before, and the size of a page.
    static BEFORE: OnceLock<(sigaction, usize)> = OnceLock::new();

    extern "C" fn on_bus_error(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
        // SAFETY: the kernel passes valid information. The pages that are replaced are those of a live mapping,
        // since they have just been read. These calls take no lock.
        unsafe {
            let (address, Some((before, page))) = ((*info).si_addr(), BEFORE.get()) else { return };
            let holds =
                |entry: &&Entry| (entry.start.load(SeqCst)..entry.end.load(SeqCst)).contains(&address.addr());
            if let Some(entry) = ENTRIES.iter().find(holds) {
                entry.is_damaged.store(true, SeqCst);
                let start = address.map_addr(|address| address / page * page);
                let (rest, flags) =
                    (entry.end.load(SeqCst) - start.addr(), MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS);
                if mmap(start, rest, PROT_READ, flags, -1, 0) != MAP_FAILED {
                    return;
                }
            }
            // The fault is not ours. It comes again, and goes where it would have gone.
            sigaction(SIGBUS, before, null_mut());
        }
    }

    /// Installs the handler once, and says whether the program has left it in place since.
    fn is_guarded() -> bool {
        let handler = on_bus_error as extern "C" fn(_, _, _) as usize;
        // SAFETY: zeros are a valid action, and the handler has the signature that `SA_SIGINFO` calls for.
        unsafe {
            let mut action: sigaction = std::mem::zeroed();
            BEFORE.get_or_init(|| {
                let flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
                let ours = sigaction { sa_sigaction: handler, sa_flags: flags, ..action };
                sigaction(SIGBUS, &ours, &mut action);
                (action, libc::sysconf(libc::_SC_PAGESIZE) as usize)
            });
            sigaction(SIGBUS, null(), &mut action) == 0 && action.sa_sigaction == handler
        }
    }

    /// The file's first bytes, which last until [`unmap`].
    pub fn map(file: &File, length: usize) -> Option<&'static [u8]> {
        is_guarded().then_some(())?;
        // SAFETY: the kernel picks free addresses. Another program may change the bytes, as it may between two
        // reads. Samples take any bits, and no index rests on reading the same ones twice.
        unsafe {
            let start = mmap(null_mut(), length, PROT_READ, MAP_PRIVATE, file.as_raw_fd(), 0);
            if start != MAP_FAILED {
                // What has to come from the disk is then cached in huge pages, where the system has them.
                libc::madvise(start, length, libc::MADV_HUGEPAGE);
            }
            (start != MAP_FAILED).then(|| std::slice::from_raw_parts(start.cast(), length))
        }
    }

    pub fn release(pages: &[u8]) {
        // SAFETY: nothing was written to these pages, so they come back from the file as they were.
        unsafe { libc::madvise(pages.as_ptr().cast_mut().cast(), pages.len(), libc::MADV_DONTNEED) };
    }

    /// Unlike [`release`], this also frees the page tables. It says whether it did.
    pub fn map_again(file: &File, pages: &[u8]) -> bool {
        let start = pages.as_ptr().cast_mut().cast();
        // SAFETY: the same bytes of the same file take the place of these, in one step.
        unsafe {
            mmap(start, pages.len(), PROT_READ, MAP_FIXED | MAP_PRIVATE, file.as_raw_fd(), 0) != MAP_FAILED
        }
    }

    pub fn unmap(pages: &[u8]) {
        // SAFETY: their mapping is being dropped, and every slice of them was borrowed from it.
        unsafe { libc::munmap(pages.as_ptr().cast_mut().cast(), pages.len()) };
    }
}

/// Other systems read the file.
#[cfg(not(target_os = "linux"))]
mod system {
    use std::fs::File;

    pub fn map(_: &File, _: usize) -> Option<&'static [u8]> {
        None
    }

    pub fn release(_: &[u8]) {}

    pub fn map_again(_: &File, _: &[u8]) -> bool {
        true
    }

    pub fn unmap(_: &[u8]) {}
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn released_bytes_stay_and_those_that_the_file_loses_are_zeros_and_noticed() {
        const SIZE: usize = 3 * RELEASE_STEP;
        for (left, is_damaged) in [(SIZE - 1, false), (RELEASE_STEP + 5, true)] {
            let mut file = tempfile::tempfile().unwrap();
            file.write_all(&vec![1; SIZE]).unwrap();
            let mapping = Mapping::new(file.try_clone().unwrap(), 3, SIZE as u64 - 3).unwrap();
            let sum =
                || std::hint::black_box(mapping.bytes()).iter().map(|&byte| usize::from(byte)).sum::<usize>();
            assert_eq!((mapping.find(&mapping.bytes()[7..9]), mapping.find(&[1; 2])), (Some(7..9), None));
            mapping.release(SIZE / 2);
            assert!(system::map_again(&file, &mapping.pages[..RELEASE_STEP]));
            assert!(sum() == SIZE - 3 && mapping.is_whole());
            file.set_len(left as u64).unwrap();
            assert!(sum() == left - 3 && !mapping.is_whole() && mapping.is_damaged() == is_damaged);
        }
    }
}
