//! The SoapySDR calls that the `soapysdr` crate lacks: GPIO and the master clock.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::ptr::NonNull;

use soapysdr::Args;
use soapysdr_sys as sys;

/// A result whose error is the driver's own message.
type RawResult<T> = Result<T, String>;

/// A second reference to a device that is already open.
#[derive(PartialEq)]
pub struct Handle(NonNull<sys::SoapySDRDevice>);

// SAFETY: SoapySDR devices may be called from any thread, as the `soapysdr` crate also relies on.
unsafe impl Send for Handle {}
// SAFETY: SoapySDR devices may be called from any thread, so a shared reference is safe too.
unsafe impl Sync for Handle {}

impl Handle {
    /// Returns a second handle to an open device. SoapySDR caches open devices by their enumeration result,
    /// so passing the same `found` gives the same device.
    pub fn share(found: &Args) -> RawResult<Self> {
        // SAFETY: the arguments are valid, and outlive the call.
        let device = checked(unsafe { sys::SoapySDRDevice_make(found.as_raw_const()) })?;
        NonNull::new(device)
            .map(Self)
            .ok_or_else(|| "the driver gave no device handle; replug the radio".into())
    }

    pub fn set_master_clock(&self, rate: f64) -> RawResult<()> {
        // SAFETY: the device stays open while `self` lives.
        checked(unsafe { sys::SoapySDRDevice_setMasterClockRate(self.0.as_ptr(), rate) }).map(drop)
    }

    pub fn gpio_banks(&self) -> RawResult<Vec<String>> {
        let mut length = 0;
        // SAFETY: the device is open, and `length` is writable.
        let mut names = checked(unsafe { sys::SoapySDRDevice_listGPIOBanks(self.0.as_ptr(), &mut length) })?;
        // SAFETY: SoapySDR returned `length` C strings.
        let name = |index| unsafe { CStr::from_ptr(*names.add(index)) }.to_string_lossy().into_owned();
        let banks = (0..length).map(name).collect();
        // SAFETY: the list is ours to free, and is not used again.
        unsafe { sys::SoapySDRStrings_clear(&mut names, length) };
        Ok(banks)
    }

    pub fn write_gpio(&self, bank: &str, value: u32, mask: u32) -> RawResult<()> {
        let bank = name(bank)?;
        // SAFETY: the device is open, and the name outlives the call.
        checked(unsafe { sys::SoapySDRDevice_writeGPIOMasked(self.0.as_ptr(), bank.as_ptr(), value, mask) })
            .map(drop)
    }

    pub fn read_gpio(&self, bank: &str) -> RawResult<u32> {
        let bank = name(bank)?;
        // SAFETY: the device is open, and the name outlives the call.
        checked(unsafe { sys::SoapySDRDevice_readGPIO(self.0.as_ptr(), bank.as_ptr()) })
    }

    pub fn set_direction(&self, bank: &str, outputs: u32, mask: u32) -> RawResult<()> {
        let bank = name(bank)?;
        // SAFETY: the device is open, and the name outlives the call.
        checked(unsafe {
            sys::SoapySDRDevice_writeGPIODirMasked(self.0.as_ptr(), bank.as_ptr(), outputs, mask)
        })
        .map(drop)
    }

    pub fn outputs(&self, bank: &str) -> RawResult<u32> {
        let bank = name(bank)?;
        // SAFETY: the device is open, and the name outlives the call.
        checked(unsafe { sys::SoapySDRDevice_readGPIODir(self.0.as_ptr(), bank.as_ptr()) })
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // SAFETY: this gives back the one reference that `share` took.
        unsafe { sys::SoapySDRDevice_unmake(self.0.as_ptr()) };
    }
}

fn name(bank: &str) -> RawResult<CString> {
    CString::new(bank).map_err(|error| error.to_string())
}

/// Returns `value`, unless the driver threw an exception in the call that produced it.
fn checked<T>(value: T) -> RawResult<T> {
    // SAFETY: both calls only read this thread's own error state, whose text is never null.
    unsafe {
        match sys::SoapySDRDevice_lastStatus() {
            0 => Ok(value),
            _ => Err(CStr::from_ptr(sys::SoapySDRDevice_lastError()).to_string_lossy().into_owned()),
        }
    }
}
