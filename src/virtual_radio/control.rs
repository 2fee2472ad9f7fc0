//! The driver's control calls, with their coercions and their silent refusals.

use std::str::FromStr;

use soapysdr::ErrorCode;

use super::options::Fault;
use super::profile::{Model, Profile};
use super::receive::Reception;
use super::{Core, Failure, Outcome, RX, Radio, TX, lock, throw};

const B210_DUAL_CLOCK: f64 = 30.72e6;
/// Where a Pluto's AGC settles with no signal.
const AGC_GAIN: f64 = 71.0;

/// The channels of one direction share everything but their gain and antenna.
#[derive(Clone, Copy)]
pub struct Chain {
    pub frequency: f64,
    pub gain: [f64; 2],
    bandwidth: f64,
    antenna: [&'static str; 2],
    /// The channels of its stream, or 0 without one.
    streamed: usize,
}

pub struct Controls {
    pub chains: [Chain; 2],
    master_clock: f64,
    pinned: bool,
    agc: bool,
    clock_source: String,
}

impl Controls {
    pub fn new(profile: &Profile) -> Self {
        let chain = |direction: usize| Chain {
            frequency: 2.4e9,
            // A Pluto wakes up loud.
            gain: [if profile.is_usrp() { 0.0 } else { [79.0, AGC_GAIN][direction] }; 2],
            bandwidth: 18e6,
            antenna: [profile.antennas[direction][0]; 2],
            streamed: 0,
        };
        Self {
            chains: [chain(TX), chain(RX)],
            master_clock: profile.master_clock,
            pinned: false,
            agc: !profile.is_usrp(),
            clock_source: "internal".into(),
        }
    }
}

/// One call from the C++ shell. Its arguments, and lists in its answer, are words between spaces.
pub struct Call<'a> {
    pub name: &'a str,
    pub direction: usize,
    pub channel: usize,
    pub arguments: &'a str,
}

impl Call<'_> {
    pub fn argument<T: FromStr>(&self, index: usize) -> Outcome<T> {
        let word = self.arguments.split(' ').nth(index).and_then(|word| word.parse().ok());
        word.map_or_else(|| throw(format!("{} cannot take {:?}", self.name, self.arguments)), Ok)
    }

    fn number(&self) -> Outcome<f64> {
        let number: f64 = self.argument(0)?;
        if number.is_finite() { Ok(number) } else { throw(format!("{} cannot take {number}", self.name)) }
    }
}

impl Radio {
    pub(super) fn call(&self, call: &Call) -> Outcome<String> {
        // The reception is locked before the core, here as in a read.
        match (call.name, call.direction) {
            ("setupStream", RX) => {
                let (mut reception, mut core) = (lock(&self.reception), lock(&self.core));
                let channels = core.add_stream(call)?;
                *reception = Some(Reception::open(&core, channels, call.channel)?);
            }
            ("closeStream", RX) => {
                let (mut reception, mut core) = (lock(&self.reception), lock(&self.core));
                (*reception, core.receiving, core.controls.chains[RX].streamed) = (None, false, 0);
            }
            ("activateStream", RX) => {
                if let Some(reception) = &mut *lock(&self.reception) {
                    reception.activate(&mut lock(&self.core), call.argument(0).ok())?;
                }
            }
            _ => return lock(&self.core).call(call),
        }
        Ok(String::new())
    }
}

impl Core {
    fn call(&mut self, call: &Call) -> Outcome<String> {
        let (profile, direction) = (self.options.profile, call.direction);
        if direction > RX || call.channel >= profile.channels {
            return throw(format!("there is no channel {}", call.channel));
        }
        if let Some(answer) = describe(profile, call) {
            return Ok(answer);
        }
        if call.name == "closeStream" {
            self.close_transmission();
            self.controls.chains[TX].streamed = 0;
            return Ok(String::new());
        }
        self.check_present()?;
        let chain = self.controls.chains[direction];
        Ok(match call.name {
            "getFrequency" => chain.frequency.to_string(),
            "getGain" => chain.gain[call.channel].to_string(),
            "getBandwidth" => chain.bandwidth.to_string(),
            "getAntenna" => chain.antenna[call.channel].into(),
            "getGainMode" => u8::from(self.controls.agc && direction == RX).to_string(),
            "getSampleRate" => self.clock.rate.to_string(),
            "getMasterClockRate" => self.controls.master_clock.to_string(),
            "getClockSource" => self.controls.clock_source.clone(),
            "readStreamStatus" => self.status(call)?,
            name if name.contains("GPIO") || name.contains("HardwareTime") => self.command(call)?.to_string(),
            _ => self.set(call).map(|()| String::new())?,
        })
    }

    fn set(&mut self, call: &Call) -> Outcome<()> {
        let (profile, direction) = (self.options.profile, call.direction);
        let chain = &mut self.controls.chains[direction];
        match call.name {
            "setFrequency" => {
                let (asked, [low, high]) = (call.number()?, profile.reach);
                if profile.is_usrp() || (low..=high).contains(&asked) {
                    chain.frequency = asked.clamp(low, high).round();
                }
            }
            "setGain" if direction == RX && self.controls.agc => {}
            "setGain" => {
                let gain = call.number()?.clamp(0.0, profile.highest_gain[direction]);
                chain.gain[call.channel] = (gain / profile.gain_step).floor() * profile.gain_step;
            }
            "setGainMode" if direction == RX && !profile.is_usrp() => {
                self.controls.agc = call.number()? != 0.0;
                chain.gain = if self.controls.agc { [AGC_GAIN; 2] } else { chain.gain };
            }
            "setBandwidth" => chain.bandwidth = call.number()?.clamp(200e3, 56e6),
            "setAntenna" => match profile.antennas[direction].iter().find(|name| **name == call.arguments) {
                Some(name) => chain.antenna[call.channel] = name,
                None if profile.is_usrp() => return throw("there is no such antenna"),
                None => {}
            },
            "setClockSource" if profile.is_usrp() => self.controls.clock_source = call.arguments.into(),
            "setMasterClockRate" if profile.model == Model::B210 => {
                (self.controls.master_clock, self.controls.pinned) =
                    (call.number()?.clamp(220e3, 61.44e6), true);
                self.divide(self.clock.rate);
            }
            "setSampleRate" => self.set_rate(call.number()?.max(1.0)),
            "setupStream" => {
                self.add_stream(call)?;
                self.open_transmission(call.channel, call.arguments.ends_with("next_burst"));
            }
            "activateStream" if call.argument::<i64>(0).is_ok() && !profile.is_usrp() => {
                return Err(Failure::Code(ErrorCode::NotSupported));
            }
            "deactivateStream" if direction == RX => self.receiving = false,
            "deactivateStream" => self.flush_staging(),
            _ => {}
        }
        Ok(())
    }

    fn set_rate(&mut self, asked: f64) {
        let profile = self.options.profile;
        if profile.model == Model::B210 && !self.controls.pinned {
            let factor = (61.44e6 / asked).clamp(1.0, 256.0).log2().floor().exp2();
            self.controls.master_clock = (asked * factor).clamp(220e3, 61.44e6);
        }
        if profile.is_usrp() {
            self.divide(asked);
        } else if (profile.sample_rate[0]..=profile.sample_rate[1]).contains(&asked) {
            self.retime(asked.floor());
        }
        if self.suffers(Fault::WrongRate) {
            self.retime(self.clock.rate * 11.171 / 11.52);
        }
    }

    /// Takes the rate nearest to `asked` that is the master clock over an integer.
    fn divide(&mut self, asked: f64) {
        let most = if self.options.profile.model == Model::B210 { 512.0 } else { 1024.0 };
        self.retime(
            self.controls.master_clock / (self.controls.master_clock / asked).round().clamp(1.0, most),
        );
    }

    fn retime(&mut self, rate: f64) {
        if rate != self.clock.rate {
            self.advance(self.clock.time(self.played));
            self.clock.rate = rate;
            self.played = self.clock.present();
            self.wiring.forget();
            if let Some(transmission) = &mut self.transmission {
                transmission.forget();
            }
        }
    }

    /// Takes a stream of as many channels as the first argument says.
    fn add_stream(&mut self, call: &Call) -> Outcome<usize> {
        self.check_present()?;
        let (profile, channels) = (self.options.profile, call.argument(0)?);
        if channels > profile.channels || call.channel >= profile.channels {
            return throw(format!("the radio has {} channel(s)", profile.channels));
        }
        if profile.model == Model::B210 {
            if channels + self.controls.chains[1 - call.direction].streamed == 3 {
                return throw("a B210 cannot stream one channel one way and two the other");
            }
            if channels == 2 && self.controls.master_clock > B210_DUAL_CLOCK {
                if self.controls.pinned {
                    return throw("two channels need a master clock of 30.72 MHz or less");
                }
                self.controls.master_clock = B210_DUAL_CLOCK;
                self.divide(self.clock.rate);
            }
        }
        self.controls.chains[call.direction].streamed = channels;
        Ok(channels)
    }
}

/// The answers that a driver has without asking its device.
fn describe(profile: &Profile, call: &Call) -> Option<String> {
    let range = |[low, high]: [f64; 2]| format!("{low} {high}");
    let if_usrp =
        |answer: &str, otherwise: &str| if profile.is_usrp() { answer } else { otherwise }.to_owned();
    Some(match call.name {
        "getHardwareKey" => profile.name.into(),
        "getNumChannels" => profile.channels.to_string(),
        "getFullScale" => profile.full_scale[call.direction].to_string(),
        "getStreamMTU" => profile.mtu[call.direction].to_string(),
        "getFrequencyRange" => range(profile.frequency),
        "getSampleRateRange" => range(profile.sample_rate),
        "getGainRange" => range([0.0, profile.highest_gain[call.direction]]),
        "listAntennas" => profile.antennas[call.direction].join(" "),
        "listFrequencies" => if_usrp("RF BB", "RF"),
        "listClockSources" => if_usrp("internal external", ""),
        "listGPIOBanks" => profile.gpio_banks.join(" "),
        "hasGainMode" => u8::from(!profile.is_usrp() && call.direction == RX).to_string(),
        "hasHardwareTime" => u8::from(profile.is_usrp() && matches!(call.arguments, "" | "PPS")).to_string(),
        _ => return None,
    })
}
