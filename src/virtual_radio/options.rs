//! The device arguments.

use std::path::PathBuf;
use std::time::Duration;

use super::air::AirAddress;
use super::profile::{PROFILES, Profile, X310_IN_BAND};
use crate::flowgraph::Flowgraph;
use crate::text::list;
use padsm_common::error::{Error, Result};
use padsm_hardware::switch::pins::{Addressing, Pins};
use padsm_hardware::switch::sequencer::protocol::Bitstream;

/// What controls the waveguide's switch in the virtual radio.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wired {
    Gpio,
    Sequencer,
    InBand,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Overflow,
    LostSamples,
    Underflow,
    LateBurst,
    Stall,
    StuckTail,
    HeldCarrier,
    Junk,
    WrongRate,
    DeadPins,
    QueueTimeout,
    SlowGpio,
    MissedTrigger,
    NoTrigger,
    Vanish,
    PortVanish,
    Hang,
    ShortedPin,
    NoMtu,
    DucInImage,
}

const FAULTS: [(&str, Fault); 20] = [
    ("overflow", Fault::Overflow),
    ("lost-samples", Fault::LostSamples),
    ("underflow", Fault::Underflow),
    ("late-burst", Fault::LateBurst),
    ("stall", Fault::Stall),
    ("stuck-tail", Fault::StuckTail),
    ("held-carrier", Fault::HeldCarrier),
    ("junk", Fault::Junk),
    ("wrong-rate", Fault::WrongRate),
    ("dead-pins", Fault::DeadPins),
    ("queue-timeout", Fault::QueueTimeout),
    ("slow-gpio", Fault::SlowGpio),
    ("missed-trigger", Fault::MissedTrigger),
    ("no-trigger", Fault::NoTrigger),
    ("vanish", Fault::Vanish),
    ("port-vanish", Fault::PortVanish),
    ("hang", Fault::Hang),
    ("shorted-pin", Fault::ShortedPin),
    ("no-mtu", Fault::NoMtu),
    ("duc-in-image", Fault::DucInImage),
];

/// The throughput that users report for a Pluto's USB link, in bytes per second.
const PLUTO_LINK: f64 = 22e6;
/// The largest size of a Pluto's RX buffer, in samples.
pub const LARGEST_BUFFER: usize = 1 << 22;

pub struct DeviceArgs {
    pub profile: &'static Profile,
    pub place: AirAddress,
    /// Whether to discard written samples immediately, so that a benchmark times only the host's work.
    pub discards: bool,
    pub wired: Option<Wired>,
    /// Whether the radio's FPGA has the in-band core `hw/x310/x310_inband.v`.
    pub has_x310_core: bool,
    pub bitstream: Bitstream,
    pub pins: Pins,
    /// How many samples late the switch moves.
    pub skew: f64,
    /// Whether the receiver is on an antenna at the UE, and so hears this radio's transmitter.
    pub hears_itself: bool,
    /// The flowgraph that describes the emulated channel, the noise and the switch's isolation.
    pub world: Flowgraph,
    /// The receiver's CFO in Hz, and its initial drift in Hz/s.
    pub offset: Option<f64>,
    pub drift: f64,
    /// The radio's initial time, in nanoseconds.
    pub clock: i64,
    pub faults: Vec<Fault>,
    /// Injected faults start after this many samples have been transferred.
    pub after: u64,
    /// A one-off injected fault recurs after this many samples.
    pub every: Option<u64>,
    /// The length in samples of an injected underflow or sample loss.
    pub gap: Option<i64>,
    pub wall_clock: bool,
    /// Forces the size in samples of a Pluto's RX buffers, whatever the host asks for.
    pub buffer: Option<usize>,
    /// The throughput of the radio's USB or Ethernet link in bytes per second each way, or 0 for no limit.
    link: f64,
    /// Whether a circulator connects the waveguide to the separate receive connector, `RX2`.
    pub circulator: bool,
    /// Whether an external frequency converter inverts the radio's spectrum.
    pub inverted: bool,
    /// The seconds at the start of each burst for which a USRP's amplifier is not yet on.
    pub startup: f64,
    /// The latency that the sequencer's USB serial bridge adds to each reply.
    pub latency: Duration,
    pub log: Option<PathBuf>,
    /// A file in which to trace the inputs and outputs of the X310's in-band core.
    pub trace: Option<PathBuf>,
}

fn choice<T: Copy>(key: &str, text: &str, choices: &[(&str, T)]) -> Result<T> {
    let found = choices.iter().find(|(name, _)| *name == text).map(|(_, value)| *value);
    found.ok_or_else(|| {
        Error::Invalid(format!("{key}={text} is unknown; use {}", list(choices.iter().map(|(name, _)| name))))
    })
}

impl DeviceArgs {
    /// Parses device arguments, one `key=value` per line. Unknown keys are ignored, because they belong to
    /// SoapySDR or to a real driver.
    pub fn parse(args: &str) -> Result<Self> {
        let get = |key: &str| args.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='));
        let number = |key: &str, limit: f64| {
            let parse = |text: &str| text.parse().ok().filter(|value: &f64| value.abs() <= limit);
            let refuse = || {
                Error::Invalid(format!(
                    "{key} is not a number within ±{limit:e}; correct that device argument"
                ))
            };
            get(key).map(|text| parse(text).ok_or_else(refuse)).transpose()
        };
        let size = |key: &str, limit: f64| match number(key, limit)? {
            Some(..0.0) => Err(Error::Invalid(format!("{key} cannot be negative"))),
            size => Ok(size),
        };
        let flag = |key: &str| {
            get(key).map(|text| choice(key, text, &[("true", true), ("false", false)])).transpose()
        };
        let wirings = [
            ("none", None),
            ("gpio", Some(Wired::Gpio)),
            ("sequencer", Some(Wired::Sequencer)),
            ("in-band", Some(Wired::InBand)),
        ];
        let bitstreams = [("internal", Bitstream::Internal), ("external", Bitstream::External)];
        let world = match get("flowgraph") {
            Some(path) => Flowgraph::load(path)?,
            None => Flowgraph::shipped(get("env").unwrap_or("office"))?,
        };
        // Commas separate the device arguments, so lists within an argument use plus signs.
        let keys = [
            ("seed", "channel"),
            ("measured", "channel"),
            ("pins", "switch"),
            ("polarity", "switch"),
            ("addressing", "switch"),
            ("table", "switch"),
        ];
        let setting = |(key, section)| {
            Some(format!(
                "{section}.{key}={}",
                get(key)?.replace('+', if key == "measured" { "+" } else { "," })
            ))
        };
        let mut settings: Vec<_> = keys.into_iter().filter_map(setting).collect();
        if let Some(taps) = get("taps") {
            settings.push(format!("geometry.taps={taps}"));
        }
        let world = world.with(&Vec::from_iter(settings.iter().map(String::as_str)))?;
        let mut pins = world.hardware.switch.pins.clone();
        if get("pins").or(get("flowgraph")).is_none() {
            // Connect only as many control lines as the taps need, so that unused pins may float.
            let taps = world.propagation.environment.taps;
            let lines =
                if pins.addressing == Addressing::OneHot { taps.min(32) as u32 } else { taps.ilog2() + 1 };
            pins.map = (0..lines as u8).collect();
        }
        let faults = get("fault").into_iter().flat_map(|names| names.split('+'));
        let hears_itself =
            choice("listen", get("listen").unwrap_or("others"), &[("others", false), ("self", true)])?;
        let home = || std::env::var_os("XDG_RUNTIME_DIR").map_or_else(std::env::temp_dir, PathBuf::from);
        let profile = choice("profile", get("profile").unwrap_or("b210"), &PROFILES)?;
        let wired = choice("switch", get("switch").unwrap_or("none"), &wirings)?;
        let faults: Vec<_> = faults.map(|name| choice("fault", name, &FAULTS)).collect::<Result<_>>()?;
        let has_x310_core = wired == Some(Wired::InBand) && profile.name == X310_IN_BAND.name;
        let profile =
            if has_x310_core && !faults.contains(&Fault::DucInImage) { &X310_IN_BAND } else { profile };
        let transmits_to_hold = wired == Some(Wired::InBand) && !has_x310_core;
        let wall_clock =
            choice("time", get("time").unwrap_or("virtual"), &[("virtual", false), ("wall", true)])?;
        Ok(Self {
            profile,
            place: AirAddress::new(
                get("air")
                    .filter(|air| *air != "none")
                    .map_or_else(|| home().join("padsm-air"), PathBuf::from),
            ),
            discards: get("air") == Some("none"),
            wired,
            has_x310_core,
            bitstream: choice("bitstream", get("bitstream").unwrap_or("internal"), &bitstreams)?,
            pins,
            skew: number("skew", 1e5)?.unwrap_or(0.0),
            hears_itself,
            offset: number("offset", 1e9)?,
            drift: number("drift", 1e6)?.unwrap_or(0.0),
            clock: (1e9 * number("clock", 4e9)?.unwrap_or(0.0)) as i64,
            faults,
            after: number("after", 1e15)?.unwrap_or(0.0) as u64,
            every: size("every", 1e15)?.map(|every| every as u64),
            gap: size("gap", 1e8)?.map(|gap| gap as i64),
            wall_clock,
            buffer: size("buffer", LARGEST_BUFFER as f64)?.map(|size| (size as usize).max(1)),
            link: size("link", 1e12)?.unwrap_or(if profile.is_usrp() { 0.0 } else { PLUTO_LINK }),
            circulator: flag("circulator")?.unwrap_or(!profile.is_usrp() || transmits_to_hold),
            inverted: flag("inverted")?.unwrap_or(false),
            startup: size("startup", 1.0)?.unwrap_or(0.0),
            latency: Duration::from_secs_f64(size("latency", 1.0)?.unwrap_or(if wall_clock {
                1e-3
            } else {
                0.0
            })),
            log: get("log").map(PathBuf::from),
            trace: get("trace").map(PathBuf::from),
            world,
        })
    }

    /// Returns the time in nanoseconds that `samples` samples take to cross the USB or Ethernet link.
    pub fn link_time(&self, samples: usize) -> i64 {
        if self.link < 1.0 { 0 } else { (4e9 * samples as f64 / self.link) as i64 }
    }
}
