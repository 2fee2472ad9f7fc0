//! A virtual radio: a SoapySDR driver that puts the channel emulator behind the habits and faults of a real USRP or
//! Pluto. `examples/virtual-radio` wraps it into a plugin, and `docs/reference/virtual-radio.md` describes its use.
//!
//! A call from the plugin enters through `ffi`. `control` answers the settings from a `profile`, and `gpio` the
//! clock and the GPIO registers. Written samples wait in `transmit` until they are due. `wiring` then gives each
//! sample the tap code that the switch's control lines select, and `air` carries both to the other process. There
//! `hearing` places them on the receiver's clock, and `receive` runs them through the channel and the driver's buffers.
//!
//! By default the `clock` is virtual. Time passes only while a call would block on the real radio, so a busy host is
//! never late. Only a mistake of the host, or an injected fault, causes an underflow or an overflow.

mod air;
mod clock;
mod control;
mod ffi;
mod gpio;
mod hearing;
pub mod options;
mod port;
mod profile;
mod receive;
mod transmit;
mod wiring;

use std::collections::VecDeque;
use std::io::Write;
use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};

use soapysdr::ErrorCode;

use clock::{Clock, HostThreads};
use options::{DeviceArgs, Fault, Wired};
use profile::Model;

/// How a driver call fails.
enum CallError {
    Code(ErrorCode),
    Thrown(String),
    /// The call must block until this time, and then be run again. This error never reaches the host program.
    Wait(i64),
}

type CallResult<T> = Result<T, CallError>;

fn throw<T>(message: impl Into<String>) -> CallResult<T> {
    Err(CallError::Thrown(message.into()))
}

impl From<padsm_common::error::Error> for CallError {
    fn from(error: padsm_common::error::Error) -> Self {
        Self::Thrown(error.to_string())
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// SoapySDR's numbers for the two directions.
const TX: usize = 0;
const RX: usize = 1;

/// The process's one virtual Pluto. The real driver keeps its context in statics, so a process that opens a
/// second Pluto gets the first one, whatever its arguments.
static PLUTO: Mutex<Weak<Radio>> = Mutex::new(Weak::new());

struct Radio {
    core: Arc<Mutex<RadioState>>,
    /// Wakes the threads that wait for the virtual clock to advance.
    changed: Condvar,
    /// Locked separately from `core`, so that waiting for the air does not block a transmitting thread.
    reception: Mutex<Option<receive::RxStream>>,
    _port: Option<port::Port>,
}

struct RadioState {
    options: DeviceArgs,
    clock: Clock,
    threads: HostThreads,
    controls: control::Controls,
    gpio: gpio::Gpio,
    wiring: wiring::Wiring,
    transmission: Option<transmit::TxStream>,
    /// The index of the first sample that has not yet been transmitted.
    played: i64,
    /// The sample ranges of a USRP's most recent transmit bursts.
    bursts: VecDeque<Range<i64>>,
    /// The messages that a radio with `listen=self` has sent and not yet received.
    echo: VecDeque<air::Message>,
    receiving: bool,
    /// The samples written and read so far. Injected faults start at a given count.
    moved: u64,
    /// The one-off faults that have already been injected, each with the sample count at which it recurs.
    struck: Vec<(Fault, u64)>,
    /// Whether the transmit stream was closed while the radio still radiated.
    left_on: bool,
    /// Number of underflows and overflows, `[TX, RX]`, whether or not they were reported to the host.
    gaps: [u64; 2],
}

impl RadioState {
    /// Whether the persistent injected `fault` is active now.
    fn has_fault(&self, fault: Fault) -> bool {
        let again = self.struck.iter().find(|(struck, _)| *struck == fault).map(|(_, again)| *again);
        self.options.faults.contains(&fault) && self.moved >= again.unwrap_or(self.options.after)
    }

    /// Returns whether the one-off injected `fault` is due now, and marks it as done. It recurs after `every`
    /// samples, if that argument is given.
    fn take_fault(&mut self, fault: Fault) -> bool {
        let due = self.has_fault(fault);
        if due {
            self.struck.retain(|(struck, _)| *struck != fault);
            self.struck.push((fault, self.options.every.map_or(u64::MAX, |every| self.moved + every)));
        }
        due
    }

    /// Fails if the `vanish` fault has unplugged a USRP, because UHD then throws. The Pluto's driver never
    /// reports it.
    fn check_present(&self) -> CallResult<()> {
        let gone = self.has_fault(Fault::Vanish) && self.options.profile.is_usrp();
        if gone { throw("the device has been unplugged") } else { Ok(()) }
    }
}

impl Radio {
    fn open(args: &str) -> CallResult<Arc<Self>> {
        let options = DeviceArgs::parse(args)?;
        let (profile, wired, link) = (options.profile, options.wired, options.place.air.join("sequencer"));
        std::fs::create_dir_all(&options.place.air)
            .map_err(padsm_common::error::Error::io(format!("cannot make {:?}", options.place.air)))?;
        let mut pluto = (profile.model == Model::Pluto).then(|| lock(&PLUTO));
        if let Some(open) = pluto.as_ref().and_then(|pluto| pluto.upgrade()) {
            return Ok(open);
        }
        let core = Arc::new(Mutex::new(RadioState {
            clock: Clock::new(options.clock, control::DEFAULT_RATE),
            threads: HostThreads::default(),
            controls: control::Controls::new(profile),
            gpio: gpio::Gpio::default(),
            wiring: wiring::Wiring::new(&options)?,
            transmission: None,
            played: 0,
            bursts: VecDeque::new(),
            echo: VecDeque::new(),
            receiving: false,
            struck: Vec::new(),
            moved: 0,
            left_on: false,
            gaps: [0; 2],
            options,
        }));
        let mut radio = Self { core, changed: Condvar::new(), reception: Mutex::new(None), _port: None };
        lock(&radio.core).show_pins(0);
        if wired == Some(Wired::Sequencer) {
            radio._port = Some(port::Port::open(link, radio.core.clone())?);
        }
        let radio = Arc::new(radio);
        pluto.iter_mut().for_each(|pluto| **pluto = Arc::downgrade(&radio));
        Ok(radio)
    }
}

impl Drop for Radio {
    fn drop(&mut self) {
        let mut core = self.core();
        core.close_transmission();
        let end = core.gpio.idle_at().max(core.clock.time(core.played + 1));
        core.advance(end + 1_000_000);
        if let Some(path) = &core.options.log {
            let state = serde_json::json!({
                "version": 1,
                "transmitting": core.left_on,
                "tap": core.wiring.latest().checked_sub(1),
                "late_gpio_writes": core.gpio.late,
                "tx_gaps": core.gaps[TX],
                "rx_gaps": core.gaps[RX],
            });
            if let Err(error) = std::fs::write(path, format!("{state}\n")) {
                let _ = writeln!(std::io::stderr(), "the virtual radio cannot write {path:?}: {error}");
            }
        }
    }
}
