//! Linux's counts of the packets that it dropped because padsm did not read them in time.

#![expect(unsafe_code, reason = "the standard library has none of these system calls")]

use std::os::fd::AsRawFd;

/// The datagrams that a socket has dropped since it was made.
pub fn of_socket(socket: &impl AsRawFd) -> Option<u32> {
    let mut counts = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut size = size_of_val(&counts) as libc::socklen_t;
    // SAFETY: the kernel writes at most `size` bytes to `counts`.
    let status = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            counts.as_mut_ptr().cast(),
            &mut size,
        )
    };
    (status == 0).then_some(counts[libc::SK_MEMINFO_DROPS as usize])
}

/// Returns the number of packets that the TUN interface `name` has dropped because its reader, `device`, was
/// too slow.
///
/// The interface may have been moved to another network namespace, so a helper thread enters that namespace
/// to read the count. Without permission to do so, it looks in padsm's own namespace.
#[cfg(feature = "tun")]
pub fn of_tun(device: &impl AsRawFd, name: &str) -> Option<u64> {
    use std::os::fd::{FromRawFd, OwnedFd};

    /// The index of the transmit-drops counter among the numbers on a line of `/proc/net/dev`.
    const COLUMN: usize = 11;
    let device = device.as_raw_fd();
    let read = || {
        // SAFETY: the request takes no argument, and returns a new descriptor that nothing else owns. `setns` only
        // affects this thread.
        unsafe {
            if let namespace @ 0.. = libc::ioctl(device, libc::TUNGETDEVNETNS) {
                libc::setns(OwnedFd::from_raw_fd(namespace).as_raw_fd(), libc::CLONE_NEWNET);
            }
        }
        let table = std::fs::read_to_string("/proc/thread-self/net/dev").ok()?;
        let counts =
            table.lines().find_map(|line| line.trim_start().strip_prefix(name)?.strip_prefix(':'))?;
        counts.split_whitespace().nth(COLUMN)?.parse().ok()
    };
    std::thread::scope(|scope| std::thread::Builder::new().spawn_scoped(scope, read).ok()?.join().ok()?)
}
