//! An open SoapySDR device: its identity, its clock and its GPIO.

use std::fmt::Display;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Once};

use soapysdr::{Args, Direction, Format};

use super::gaps::GapDetector;
use super::raw::Handle;
use super::{Model, SoapyResult};
use padsm_common::error::{Error, Result, require};

const PLUTO_DRIVER: &str = "plutosdr";

static OPEN: AtomicUsize = AtomicUsize::new(0);

/// Whether any device is being opened, is open, or is being closed.
pub fn is_any_open() -> bool {
    OPEN.load(Ordering::Relaxed) > 0
}

/// A guard that keeps [`is_any_open`] true while it lives.
struct OpenGuard;

impl OpenGuard {
    fn new() -> Self {
        OPEN.fetch_add(1, Ordering::Relaxed);
        Self
    }
}

struct Shared {
    /// A raw handle for the calls that the `soapysdr` crate lacks. `None` if the driver opened a device that
    /// its own enumeration does not list.
    raw: Option<Handle>,
    name: String,
    model: Model,
    timed: bool,
    remote: bool,
    real_time: bool,
    args: String,
    /// This must be the last field, so that it is dropped after the device has closed.
    _counted: OpenGuard,
}

impl Drop for OpenGuard {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Ordering::Relaxed);
    }
}

/// An open SoapySDR device. Clones share it, and it closes when the last clone is dropped.
#[derive(Clone)]
pub struct Device {
    pub(super) soapy: soapysdr::Device,
    shared: Arc<Shared>,
}

impl Device {
    /// Opens the first device that matches arguments such as `driver=uhd,serial=31A`.
    pub fn open(args: &str) -> Result<Self> {
        static LOGGING: Once = Once::new();
        LOGGING.call_once(soapysdr::configure_logging);
        require!(
            args.split(',').all(|pair| pair.contains('=')),
            "{args:?} does not name a device; write key=value pairs with commas between, such as driver=uhd"
        );
        let failure = |cause: String| {
            Error::Device(format!(
                "cannot open the device {args:?}: {cause}; `SoapySDRUtil --find` lists the devices, \
                 and `SoapySDRUtil --info` the drivers"
            ))
        };
        let (counted, asked) = (OpenGuard::new(), Args::from(args));
        require!(
            asked.get("driver") != Some(PLUTO_DRIVER)
                || asked.get("serial").is_none()
                || asked.get("uri").is_some(),
            "the Pluto's driver ignores serial=, and would open whichever Pluto it finds first; choose one with \
             uri=, such as uri=ip:192.168.2.1"
        );
        // Enumerate before opening, because some drivers do not list a device that is already open.
        let found: Vec<Args> = soapysdr::enumerate(args).map_err(|error| failure(error.message))?;
        require!(
            asked.get("driver") != Some("padsm") || !found.is_empty(),
            "this padsm was built without the virtual radio; install padsm again: `cargo install` with \
             `--features virtual-radio`, or `pip install` with `--config-settings 'build-args=--features \
             virtual-radio'`"
        );
        // SoapySDR lets an enumeration result override the arguments, and the Pluto's driver enumerates only
        // once per process. So refuse a result with a different URI than was asked for.
        let uris = asked.get("uri").zip(found.first().and_then(|found| found.get("uri")));
        if let Some((_, other)) = uris.filter(|(asked, found)| asked != found) {
            return Err(failure(format!(
                "its driver offers {other} instead, because one process can open only one Pluto; use a \
                 second process for this one"
            )));
        }
        let soapy = soapysdr::Device::new(args).map_err(|error| failure(error.message))?;
        let known = found.first().filter(|found| found.iter().next().is_some());
        let raw = known.map(Handle::share).transpose().map_err(failure)?;
        let name = soapy.hardware_key().map_err(|error| failure(error.message))?;
        let timed = soapy.has_hardware_time(None).map_err(|error| failure(error.message))?;
        let name = if name.is_empty() { "radio".into() } else { name };
        let remote = known.is_some_and(|found| found.get("remote").is_some());
        let real_time = !soapy.has_hardware_time(Some("virtual")).unwrap_or(false);
        let model = Model::from_name(&name);
        let shared =
            Shared { raw, name, model, timed, remote, real_time, args: args.into(), _counted: counted };
        Ok(Self { soapy, shared: Arc::new(shared) })
    }

    /// Opens a second radio to receive this one's signal. Fails if different `args` lead to this same radio.
    /// Returns `None` if `args` equals this radio's own arguments, which means "use its own receiver".
    pub fn open_listener(&self, args: &str) -> Result<Option<Self>> {
        if args == self.shared.args {
            log::warn!(
                "--listen names the same radio as --device, so the radio listens to itself; leave out \
                 --listen, or name a second radio"
            );
            return Ok(None);
        }
        let same =
            |why: &str| Error::Invalid(format!("--listen would open the same radio as --device: {why}"));
        let one_pluto = "the Pluto's driver holds one radio in a process, whatever its arguments say. Leave --listen \
             out and put an antenna on the RX socket, or listen with another kind of radio. In separate \
             processes, choose each Pluto with uri=";
        // Never open a second local Pluto: its driver has one static context, which closing the second handle
        // would destroy.
        if self.is_local_pluto() && Args::from(args).get("driver") == Some(PLUTO_DRIVER) {
            return Err(same(one_pluto));
        }
        let other = Self::open(args)?;
        if self.is_local_pluto() && other.is_local_pluto() {
            return Err(same(one_pluto));
        }
        if self.shared.raw.is_some() && self.shared.raw == other.shared.raw {
            return Err(same(
                "tell the two radios apart, as with serial=, or leave --listen out to use that radio's own \
                 receiver",
            ));
        }
        Ok(Some(other))
    }

    /// The hardware key, such as `B210`.
    pub fn name(&self) -> &str {
        &self.shared.name
    }

    pub fn model(&self) -> Model {
        self.shared.model
    }

    /// Whether the radio has a hardware clock for timed bursts and commands.
    pub fn is_timed(&self) -> bool {
        self.shared.timed
    }

    /// False for a simulated radio whose clock waits for the host.
    pub fn is_real_time(&self) -> bool {
        self.shared.real_time
    }

    /// Whether the radio is behind SoapyRemote, whose sockets can buffer seconds of samples.
    pub(super) fn is_remote(&self) -> bool {
        self.shared.remote
    }

    pub(super) fn is_pluto(&self) -> bool {
        self.model() == Model::Pluto
    }

    /// Whether this is a Pluto whose driver runs in this process, and not behind SoapyRemote and its network
    /// buffers.
    pub(super) fn is_local_pluto(&self) -> bool {
        self.is_pluto() && !self.is_remote()
    }

    /// Returns a wall-clock detector of lost samples if this device needs one, because its driver reports no
    /// overflows or underflows. `buffered_samples` is the stream's total buffering.
    pub(super) fn gap_detector(&self, sample_rate: f64, buffered_samples: usize) -> Option<GapDetector> {
        (self.is_local_pluto() && self.is_real_time())
            .then(|| GapDetector::new(sample_rate, buffered_samples))
    }

    /// Fails if the radio has been disconnected. The Pluto's driver shows that only by reporting a sample
    /// rate of 0.
    pub(super) fn check_present(&self, action: &str, direction: Direction) -> Result<()> {
        match self.is_pluto() && self.checked(action, self.soapy.sample_rate(direction, 0))? == 0.0 {
            true => Err(self.failure(action, "it has been unplugged, or no longer answers; replug it")),
            false => Ok(()),
        }
    }

    /// Whether the low bits of 16-bit samples reach the radio as they were written.
    pub fn passes_low_bits(&self) -> bool {
        matches!(self.format(Direction::Tx), Ok((Format::CS16, scale)) if scale >= 32767.0)
    }

    /// The native sample format and its full scale.
    pub(super) fn format(&self, direction: Direction) -> SoapyResult<(Format, f64)> {
        // Check the offered formats too, because SoapySDR reports CS16 as native by default, even for a
        // driver that cannot stream it.
        let (native, offered) =
            (self.soapy.native_stream_format(direction, 0)?, self.soapy.stream_formats(direction, 0)?);
        Ok(if offered.is_empty() || offered.contains(&native.0) { native } else { (Format::CF32, 1.0) })
    }

    /// The error for a call that failed while doing `action`.
    pub(super) fn failure(&self, action: &str, cause: impl Display) -> Error {
        Error::Device(format!("the {} failed to {action}: {cause}", self.name()))
    }

    pub(super) fn checked<T>(&self, action: &str, result: SoapyResult<T>) -> Result<T> {
        result.map_err(|error| match error.message.is_empty() {
            true => self.failure(action, format!("{:?}; check its cable and its power", error.code)),
            false => self.failure(action, error.message),
        })
    }

    fn raw<T>(
        &self,
        action: &str,
        call: impl FnOnce(&Handle) -> std::result::Result<T, String>,
    ) -> Result<T> {
        let handle = self.shared.raw.as_ref().ok_or_else(|| {
            "its driver does not list it; check that `SoapySDRUtil --find` shows the device".to_owned()
        });
        handle.and_then(call).map_err(|cause| self.failure(action, cause))
    }

    /// Returns the device's time in nanoseconds. On a B2xx this call blocks until earlier timed commands have
    /// run.
    pub fn now(&self) -> Result<i64> {
        self.checked("tell its time", self.soapy.get_hardware_time(None))
    }

    /// Sets the command time: later commands take effect at `time`, or at once for `None`.
    pub fn time_commands(&self, time: Option<i64>) -> Result<()> {
        // SoapySDR takes a time of 0 to mean "clear the command time", so send 1 ns for a real time of 0.
        let time = time.map_or(0, |time| if time == 0 { 1 } else { time });
        self.checked("time a command", self.soapy.set_hardware_time(Some("CMD"), time))
    }

    pub(super) fn set_master_clock(&self, rate: f64) -> Result<()> {
        self.raw("set its master clock", |raw| raw.set_master_clock(rate))
    }

    pub fn gpio_banks(&self) -> Result<Vec<String>> {
        match self.shared.raw {
            Some(_) => self.raw("list its GPIO banks", Handle::gpio_banks),
            None => Ok(Vec::new()),
        }
    }

    /// Writes the pins of a GPIO bank. On a USRP, a `bank` such as `FP0:CTRL` writes one of the bank's
    /// attributes instead.
    pub fn write_gpio(&self, bank: &str, value: u32, mask: u32) -> Result<()> {
        self.raw("write its GPIO", |raw| raw.write_gpio(bank, value, mask))
    }

    pub fn read_gpio(&self, bank: &str) -> Result<u32> {
        self.raw("read its GPIO", |raw| raw.read_gpio(bank))
    }

    /// Sets the direction of the pins in `mask`. Returns all the pins that then read back as outputs.
    pub fn set_gpio_direction(&self, bank: &str, outputs: u32, mask: u32) -> Result<u32> {
        self.raw("set its GPIO's direction", |raw| {
            raw.set_direction(bank, outputs, mask).and_then(|()| raw.outputs(bank))
        })
    }
}
