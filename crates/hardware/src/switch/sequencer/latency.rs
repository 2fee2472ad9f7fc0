//! Puts a USB serial bridge into low-latency mode. Otherwise an FTDI chip buffers each reply for up to 16 ms.
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;

/// `ASYNC_LOW_LATENCY`, which sets an FTDI's latency timer to 1 ms and needs no privilege.
const LOW_LATENCY: libc::c_int = 1 << 13;

/// Linux's `struct serial_struct`, of which only the flags matter, with room to spare.
#[derive(Default)]
#[repr(C)]
struct Serial {
    before: [libc::c_int; 4],
    flags: libc::c_int,
    after: [u64; 16],
}

/// Requests low-latency mode on `port`. A port that does not support it is left unchanged.
pub fn lower(port: &impl AsRawFd) {
    let mut serial = Serial::default();
    // SAFETY: the descriptor is open, and `serial` is larger than what either request reads or writes.
    unsafe {
        if libc::ioctl(port.as_raw_fd(), libc::TIOCGSERIAL, &raw mut serial) == 0 {
            serial.flags |= LOW_LATENCY;
            libc::ioctl(port.as_raw_fd(), libc::TIOCSSERIAL, &raw const serial);
        }
    }
}
