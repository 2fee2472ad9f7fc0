//! The virtual driver's control calls, which round and silently ignore settings as the real drivers do.

use std::str::FromStr;

use soapysdr::ErrorCode;

use super::options::{Fault, LARGEST_BUFFER};
use super::profile::{Model, Profile};
use super::receive::RxStream;
use super::{CallError, CallResult, RX, Radio, RadioState, TX, lock, throw};

/// The sample rate of a channel that has not been given one.
pub const DEFAULT_RATE: f64 = 1e6;
/// The sample rate under which a Pluto's FPGA interpolates by 8.
const PLUTO_LOW_RATE: f64 = 25e6 / 48.0;
const B210_DUAL_CLOCK: f64 = 30.72e6;
/// The gain in dB at which a Pluto's AGC settles with no signal.
const AGC_GAIN: f64 = 71.0;

/// The settings of the transmit or the receive chain. Only the gain, the antenna and the sample rate are per
/// channel.
#[derive(Clone, Copy)]
pub struct ChainState {
    pub frequency: f64,
    pub gain: [f64; 2],
    bandwidth: f64,
    pub antenna: [&'static str; 2],
    pub rate: [f64; 2],
    /// The number of channels in the stream, or 0 if there is no stream.
    streamed: usize,
}

pub struct Controls {
    pub chains: [ChainState; 2],
    master_clock: f64,
    pinned: bool,
    agc: bool,
    /// Whether the Pluto has loaded the FIR filter that its low sample rates need.
    has_filter: bool,
    clock_source: String,
}

impl Controls {
    pub fn new(profile: &Profile) -> Self {
        let chain = |direction: usize| ChainState {
            frequency: 2.4e9,
            // A Pluto powers up with a high gain, and a USRP with its lowest.
            gain: [if profile.is_usrp() { 0.0 } else { [79.0, AGC_GAIN][direction] }; 2],
            bandwidth: 18e6,
            antenna: [profile.antennas[direction][0]; 2],
            rate: [DEFAULT_RATE; 2],
            streamed: 0,
        };
        Self {
            chains: [chain(TX), chain(RX)],
            master_clock: profile.master_clock,
            pinned: false,
            has_filter: false,
            agc: !profile.is_usrp(),
            clock_source: "internal".into(),
        }
    }
}

/// One call from the C++ plugin. Its arguments, and any list in its answer, are separated by spaces.
pub struct Call<'a> {
    pub name: &'a str,
    pub direction: usize,
    pub channel: usize,
    pub arguments: &'a str,
}

impl Call<'_> {
    pub fn argument<T: FromStr>(&self, index: usize) -> CallResult<T> {
        let word = self.arguments.split(' ').nth(index).and_then(|word| word.parse().ok());
        word.map_or_else(|| throw(format!("{} cannot take {:?}", self.name, self.arguments)), Ok)
    }

    fn number(&self) -> CallResult<f64> {
        let number: f64 = self.argument(0)?;
        if number.is_finite() { Ok(number) } else { throw(format!("{} cannot take {number}", self.name)) }
    }
}

impl Radio {
    pub(super) fn call(&self, call: &Call) -> CallResult<String> {
        // Lock `reception` before `core`, in the same order as a read does, to avoid deadlock.
        match (call.name, call.direction) {
            ("setupStream", RX) => {
                let mut reception = lock(&self.reception);
                *reception = Some(self.blocking(|core, _| {
                    let channels = core.add_stream(call)?;
                    let asked = call.argument(2).ok().filter(|size| (1..=LARGEST_BUFFER).contains(size));
                    let block = core.options.buffer.or(asked).unwrap_or(core.usual_block());
                    RxStream::open(core, channels, call.channel, block)
                })?);
            }
            ("closeStream", RX) => {
                *lock(&self.reception) = None;
                self.blocking(|core, _| {
                    (core.receiving, core.threads.hears, core.controls.chains[RX].streamed) =
                        (false, false, 0);
                    Ok(())
                })?;
            }
            ("activateStream", RX) => {
                if let Some(reception) = &mut *lock(&self.reception) {
                    self.blocking(|core, _| reception.activate(core, call.argument(0).ok()))?;
                }
            }
            _ => return self.blocking(|core, began| core.call(call, began)),
        }
        Ok(String::new())
    }
}

impl RadioState {
    /// Returns the size in samples of a Pluto's RX buffers when `bufflen` is not given: 1/60 s, rounded up to
    /// a power of two.
    fn usual_block(&self) -> usize {
        ((self.clock.rate / 60.0).round() as usize).next_power_of_two()
    }

    fn call(&mut self, call: &Call, began: i64) -> CallResult<String> {
        let (profile, direction) = (self.options.profile, call.direction);
        if direction > RX || call.channel >= profile.channels {
            return throw(format!("there is no channel {}", call.channel));
        }
        if self.threads.writer.is_some_and(|writer| writer.is_current()) {
            self.threads.told = None;
        }
        match (call.name, call.arguments) {
            ("hasHardwareTime", "virtual") => return Ok(u8::from(!self.options.wall_clock).to_string()),
            ("getStreamMTU", _) if direction == TX && self.has_fault(Fault::NoMtu) => return Ok("0".into()),
            // Like the real Pluto driver, report the default buffer size as the MTU, whatever `bufflen` was.
            ("getStreamMTU", _) if direction == RX && !profile.is_usrp() => {
                return Ok(self.usual_block().to_string());
            }
            _ => {}
        }
        if let Some(answer) = describe(profile, call) {
            return Ok(answer);
        }
        if call.name == "closeStream" {
            self.reach(self.drained_at())?;
            self.close_transmission();
            self.controls.chains[TX].streamed = 0;
            return Ok(String::new());
        }
        self.check_present()?;
        let chain = self.controls.chains[direction];
        Ok(match call.name {
            "getFrequency" | "getSampleRate" | "getBandwidth" | "getGain"
                if self.has_fault(Fault::Vanish) =>
            {
                "0".into()
            }
            "getSampleRate" if profile.is_usrp() => chain.rate[call.channel].to_string(),
            "getFrequency" => chain.frequency.to_string(),
            "getGain" => chain.gain[call.channel].to_string(),
            "getBandwidth" => chain.bandwidth.to_string(),
            "getAntenna" => chain.antenna[call.channel].into(),
            "getGainMode" => u8::from(self.controls.agc && direction == RX).to_string(),
            "getSampleRate" => self.clock.rate.to_string(),
            "getMasterClockRate" => self.controls.master_clock.to_string(),
            "getClockSource" => self.controls.clock_source.clone(),
            "readStreamStatus" => self.status(call, began)?,
            name if name.contains("GPIO") || name.contains("HardwareTime") => {
                self.command(call, began)?.to_string()
            }
            _ => self.set(call).map(|()| String::new())?,
        })
    }

    fn set(&mut self, call: &Call) -> CallResult<()> {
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
            "setSampleRate" => {
                self.set_rate(call.number()?.max(1.0));
                self.controls.chains[direction].rate[call.channel] = self.clock.rate;
            }
            "setupStream" => {
                let channels = self.add_stream(call)?;
                self.open_transmission(call.channel, channels, call.arguments.contains("next_burst"));
            }
            "activateStream" if call.argument::<i64>(0).is_ok() && !profile.is_usrp() => {
                return Err(CallError::Code(ErrorCode::NotSupported));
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
            // Imitate a bug of the Pluto's driver: it sets the FPGA's divider before loading the FIR filter,
            // so the first request for a low rate gives a wrong one.
            let misses = asked < PLUTO_LOW_RATE && !self.controls.has_filter;
            self.controls.has_filter = true;
            self.retime(asked.floor() * if misses { 8.0 } else { 1.0 });
        }
        if self.has_fault(Fault::WrongRate) {
            self.retime(self.clock.rate * 11.171 / 11.52);
        }
    }

    /// Sets the sample rate to the integer division of the master clock that is nearest to `asked`.
    fn divide(&mut self, asked: f64) {
        let Profile { model, master_clock, sample_rate: [lowest, _], .. } = *self.options.profile;
        let most = if model == Model::B210 { 512.0 } else { (master_clock / lowest).round() };
        self.retime(
            self.controls.master_clock / (self.controls.master_clock / asked).round().clamp(1.0, most),
        );
    }

    fn retime(&mut self, rate: f64) {
        if rate != self.clock.rate {
            self.advance(self.clock.time(self.played));
            self.bursts.clear();
            self.echo.clear();
            self.clock.rate = rate;
            self.played = self.clock.present();
            self.wiring.forget();
            if let Some(transmission) = &mut self.transmission {
                transmission.forget();
            }
        }
    }

    /// Registers a new stream. The call's first argument is its number of channels.
    fn add_stream(&mut self, call: &Call) -> CallResult<usize> {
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
                let before = self.clock.rate;
                self.divide(before);
                let rates = self.controls.chains.iter_mut().flat_map(|chain| &mut chain.rate);
                rates.filter(|rate| **rate == before).for_each(|rate| *rate = self.clock.rate);
            }
        }
        self.controls.chains[call.direction].streamed = channels;
        Ok(channels)
    }
}

/// Answers the calls that only describe the radio, such as its ranges, from its `profile`. Returns `None` for
/// other calls.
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
