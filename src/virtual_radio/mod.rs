//! A virtual radio for SoapySDR: the emulator behind a real driver's habits and faults.
//! `examples/virtual-radio` wraps it into a plugin, and `docs/virtual-radio.md` describes it.
//!
//! Its clock is virtual. Time passes only while a call would take time on the real radio, so a
//! busy host is never late, and only a wrong host or an injected fault makes it so.

mod air;
mod control;
mod ffi;
mod gpio;
pub mod options;
mod port;
mod profile;
mod receive;
mod transmit;
mod wiring;

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use soapysdr::ErrorCode;

use options::{Fault, Options, Wired};
use profile::Model;

/// How a driver's call fails.
enum Failure {
    Code(ErrorCode),
    Thrown(String),
}

type Outcome<T> = Result<T, Failure>;

fn throw<T>(message: impl Into<String>) -> Outcome<T> {
    Err(Failure::Thrown(message.into()))
}

impl From<crate::error::Error> for Failure {
    fn from(error: crate::error::Error) -> Self {
        Self::Thrown(error.to_string())
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// SoapySDR's numbers for the two directions.
const TX: usize = 0;
const RX: usize = 1;

/// The Pluto's driver keeps its context in a static.
static PLUTO_OPEN: AtomicBool = AtomicBool::new(false);

struct Radio {
    core: Arc<Mutex<Core>>,
    /// Apart from the core, so that waiting for the air does not hold up a transmitting thread.
    reception: Mutex<Option<receive::Reception>>,
    _port: Option<port::Port>,
}

#[derive(Clone, Copy)]
struct Clock {
    /// In nanoseconds since the radio was opened.
    now: i64,
    /// What the host has added by setting the time.
    epoch: i64,
    /// The sample rate of both directions.
    rate: f64,
}

impl Clock {
    fn sample(self, time: i64) -> i64 {
        (time as f64 * self.rate / 1e9).round() as i64
    }

    fn time(self, sample: i64) -> i64 {
        (sample as f64 * 1e9 / self.rate).round() as i64
    }

    fn present(self) -> i64 {
        self.sample(self.now)
    }
}

struct Core {
    options: Options,
    clock: Clock,
    controls: control::Controls,
    gpio: gpio::Gpio,
    wiring: wiring::Wiring,
    transmission: Option<transmit::Transmission>,
    /// The first sample that has not gone on the air.
    played: i64,
    receiving: bool,
    /// The samples written and read so far, which set the faults off.
    moved: u64,
    /// Whether the last stream was closed on a carrier.
    left_on: bool,
}

impl Core {
    /// Whether the time has come for a fault that lasts.
    fn suffers(&self, fault: Fault) -> bool {
        self.options.faults.contains(&fault) && self.moved >= self.options.after
    }

    /// Whether the time has come for a fault that happens once.
    fn strikes(&mut self, fault: Fault) -> bool {
        let due = self.suffers(fault);
        self.options.faults.retain(|&other| !due || other != fault);
        due
    }

    fn check_present(&self) -> Outcome<()> {
        if self.suffers(Fault::Vanish) { throw("the device has been unplugged") } else { Ok(()) }
    }

    /// Lets time pass.
    fn advance(&mut self, time: i64) {
        self.clock.now = self.clock.now.max(time);
        self.play();
    }
}

impl Radio {
    fn open(args: &str) -> Outcome<Self> {
        let options = Options::parse(args)?;
        let (profile, wired, link) = (options.profile, options.wired, options.place.air.join("sequencer"));
        std::fs::create_dir_all(&options.place.air)
            .map_err(crate::error::Error::io(format!("cannot make {:?}", options.place.air)))?;
        if profile.model == Model::Pluto && PLUTO_OPEN.swap(true, Ordering::Relaxed) {
            return throw("one process can only open one Pluto");
        }
        let core = Arc::new(Mutex::new(Core {
            clock: Clock { now: 0, epoch: options.clock, rate: 1e6 },
            controls: control::Controls::new(profile),
            gpio: gpio::Gpio::default(),
            wiring: wiring::Wiring::new(&options),
            transmission: None,
            played: 0,
            receiving: false,
            moved: 0,
            left_on: false,
            options,
        }));
        let mut radio = Self { core, reception: Mutex::new(None), _port: None };
        lock(&radio.core).show_pins(0);
        if wired == Some(Wired::Sequencer) {
            radio._port = Some(port::Port::open(link, radio.core.clone())?);
        }
        Ok(radio)
    }
}

impl Drop for Radio {
    fn drop(&mut self) {
        let mut core = lock(&self.core);
        core.close_transmission();
        let end = core.gpio.idle_at().max(core.clock.time(core.played + 1));
        core.advance(end + 1_000_000);
        if core.options.profile.model == Model::Pluto {
            PLUTO_OPEN.store(false, Ordering::Relaxed);
        }
        if let Some(path) = &core.options.log {
            let state = serde_json::json!({
                "version": 1,
                "transmitting": core.left_on,
                "tap": core.wiring.latest().checked_sub(1),
                "late_gpio_writes": core.gpio.late,
            });
            if let Err(error) = std::fs::write(path, format!("{state}\n")) {
                let _ = writeln!(std::io::stderr(), "the virtual radio cannot write {path:?}: {error}");
            }
        }
    }
}
