//! The entry points for `driver.cpp`, which declares them too.
//!
//! Each function returns a count, or one of SoapySDR's error codes, or [`THROW`] with the message in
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

/// Returns the text result or error message of this thread's last call. The pointer is valid until the
/// thread's next call.
// SAFETY: nothing else defines the names that begin with `padsm_radio_`.
#[unsafe(no_mangle)]
extern "C" fn padsm_radio_text() -> *const c_char {
    TEXT.with_borrow(|text| text.as_ptr())
}

/// # Safety
/// `args` is a C string.
#[unsafe(no_mangle)]
unsafe extern "C" fn padsm_radio_open(args: *const c_char, radio: &mut Option<Box<Arc<Radio>>>) -> c_int {
    // SAFETY: the caller guarantees that `args` is a valid C string.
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
    // SAFETY: the caller guarantees that `name` and `arguments` are valid C strings.
    let [name, arguments] = [name, arguments].map(|text| unsafe { CStr::from_ptr(text) }.to_string_lossy());
    status(
        radio.call(&Call { name: &name, direction, channel, arguments: &arguments }).map(answer).map(|()| 0),
    )
}

/// Transmits samples on the first channel. Out-of-range floats wrap instead of clipping, as they do in the
/// Pluto's driver.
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
    // SAFETY: the caller guarantees that `buffer` holds `count` samples of this format.
    let word = |index| unsafe {
        match floats {
            true => wrap(buffer.cast::<Complex32>().add(index).read()),
            false => buffer.cast::<Iq16>().add(index).read(),
        }
    };
    // Convert at most one sample more than any radio accepts in a call. That extra sample lets `write` see
    // that the write is partial.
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
        // SAFETY: the caller guarantees a buffer of `count` samples for each channel, and `read` stays within
        // both limits.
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
