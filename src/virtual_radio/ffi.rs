//! The entry points for `driver.cpp`, which declares them too.
//!
//! Each returns a count, or one of SoapySDR's error codes, or [`THROW`] with the message in
//! [`padsm_radio_text`].
#![allow(unsafe_code)]
#![allow(clippy::redundant_allocation, reason = "C++ holds a pointer to the Arc")]

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::Arc;

use num_complex::Complex32;

use super::control::Call;
use super::transmit::Iq16;
use super::{CallError, CallResult, RX, Radio, lock};

const THROW: c_int = -100;

thread_local! {
    static TEXT: RefCell<CString> = RefCell::default();
}

fn answer(text: String) {
    TEXT.set(CString::new(text).unwrap_or_default());
}

fn status(outcome: CallResult<usize>) -> c_int {
    match outcome {
        Ok(count) => count as c_int,
        Err(CallError::Code(code)) => code as c_int,
        Err(CallError::Wait(_)) => unreachable!("Radio::blocking does the waiting"),
        Err(CallError::Thrown(message)) => {
            answer(message);
            THROW
        }
    }
}

/// The answer or the message of this thread's last call. It lasts until the next.
// SAFETY: nothing else defines the names that begin with `padsm_radio_`.
#[unsafe(no_mangle)]
extern "C" fn padsm_radio_text() -> *const c_char {
    TEXT.with_borrow(|text| text.as_ptr())
}

/// # Safety
/// `args` is a C string.
#[unsafe(no_mangle)]
unsafe extern "C" fn padsm_radio_open(args: *const c_char, radio: &mut Option<Box<Arc<Radio>>>) -> c_int {
    // SAFETY: the caller's promise.
    let args = unsafe { CStr::from_ptr(args) }.to_string_lossy();
    status(Radio::open(&args).map(|opened| *radio = Some(Box::new(opened))).map(|()| 0))
}

#[unsafe(no_mangle)]
extern "C" fn padsm_radio_close(radio: Option<Box<Arc<Radio>>>) {
    drop(radio);
}

/// # Safety
/// `name` and `arguments` are C strings.
#[unsafe(no_mangle)]
unsafe extern "C" fn padsm_radio_call(
    radio: &Arc<Radio>,
    name: *const c_char,
    direction: usize,
    channel: usize,
    arguments: *const c_char,
) -> c_int {
    // SAFETY: the caller's promise.
    let [name, arguments] = [name, arguments].map(|text| unsafe { CStr::from_ptr(text) }.to_string_lossy());
    status(
        radio.call(&Call { name: &name, direction, channel, arguments: &arguments }).map(answer).map(|()| 0),
    )
}

/// Writes the first channel. Floats are not clamped, and wrap as they do in the Pluto's driver.
///
/// # Safety
/// `buffer` holds `count` samples, as CF32 if `floats` and else as CS16.
#[unsafe(no_mangle)]
unsafe extern "C" fn padsm_radio_write(
    radio: &Arc<Radio>,
    buffer: *const c_void,
    count: usize,
    floats: bool,
    time: Option<&i64>,
    end: bool,
    timeout: i64,
) -> c_int {
    if lock(&radio.core).options.discards {
        return status(Ok(lock(&radio.core).discard(count, time.copied())));
    }
    let wrap = |x: Complex32| Iq16::new((x.re * 32767.999) as i32 as i16, (x.im * 32767.999) as i32 as i16);
    // SAFETY: the caller's promise.
    let word = |index| unsafe {
        match floats {
            true => wrap(buffer.cast::<Complex32>().add(index).read()),
            false => buffer.cast::<Iq16>().add(index).read(),
        }
    };
    // This converts one sample more than any radio accepts in a call, so that `write` can tell a partial write.
    let words: Vec<_> = (0..count.min(super::air::LONGEST + 1)).map(word).collect();
    status(
        radio.blocking(|core, began| core.write(&words, time.copied(), end, began.saturating_add(timeout))),
    )
}

/// # Safety
/// `buffers` holds a buffer for each channel of the stream, and each has room for `count` samples,
/// as CF32 if `floats` and else as CS16.
#[unsafe(no_mangle)]
unsafe extern "C" fn padsm_radio_read(
    radio: &Arc<Radio>,
    buffers: *const *mut c_void,
    count: usize,
    floats: bool,
    time: &mut i64,
    timeout: i64,
) -> c_int {
    let scale = lock(&radio.core).options.profile.full_scale[RX] as f32 / 2048.0;
    let store = |channel: usize, index: usize, sample: Complex32| {
        let word = Iq16::new((sample.re * scale) as i16, (sample.im * scale) as i16);
        // SAFETY: the caller's promise, and `read` stays within the stream's channels and `count`.
        unsafe {
            let buffer = buffers.add(channel).read();
            match floats {
                true => buffer.cast::<Complex32>().add(index).write(sample / 2048.0),
                false => buffer.cast::<Iq16>().add(index).write(word),
            }
        }
    };
    status(radio.read(count, timeout, store).map(|(count, first)| {
        *time = first;
        count
    }))
}
