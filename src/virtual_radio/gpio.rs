//! A USRP's clock, its queue of timed commands, and its GPIO header.

use std::collections::VecDeque;

use super::clock::StreamThread;
use super::control::Call;
use super::options::{Fault, Wired};
use super::profile::Model;
use super::{CallResult, RadioState, throw};
use padsm_hardware::switch::x310_core::{DELAY_SHIFT, ENABLE, LONGEST_DELAY, SIGNATURE};

/// How long a command waits for room in the queue, in nanoseconds.
const QUEUE_TIMEOUT: i64 = 10_000_000_000;
/// One second, in nanoseconds.
const SECOND: i64 = 1_000_000_000;
const ATTRIBUTES: [&str; 7] = ["OUT", "DDR", "CTRL", "ATR_0X", "ATR_RX", "ATR_TX", "ATR_XX"];
const OUT: usize = 0;
const DDR: usize = 1;
const CTRL: usize = 2;
const ATR: usize = 3;

#[derive(Default)]
pub struct Gpio {
    /// The registers as they will be once every queued command has run.
    registers: [u32; ATTRIBUTES.len()],
    command_time: Option<i64>,
    /// The times at which the waiting commands run.
    queue: VecDeque<i64>,
    /// The number of timed writes that ran late. A USRP does not report these.
    pub late: u64,
}

/// The model of the in-band FPGA core. Its pins output `idle` XORed with the samples' low bits in `mask`,
/// `delay` samples later.
#[derive(Clone, Copy)]
pub struct InBandCore {
    pub delay: i64,
    pub idle: u32,
    pub mask: u32,
}

impl Gpio {
    pub fn idle_at(&self) -> i64 {
        self.queue.back().copied().unwrap_or(0)
    }
}

impl RadioState {
    /// Handles the driver's time and GPIO calls. For a Pluto they do nothing, as in its real driver.
    pub(super) fn command(&mut self, call: &Call, began: i64) -> CallResult<i64> {
        let profile = self.options.profile;
        if !profile.is_usrp() {
            return Ok(0);
        }
        match call.name {
            "setHardwareTime" => {
                let time: i64 = call.argument(0)?;
                match call.arguments.split(' ').next_back() {
                    Some("CMD") => {
                        self.gpio.command_time = (time != 0).then(|| time.saturating_sub(self.clock.epoch))
                    }
                    // The PPS rises at each whole second. A real USRP waits for the next edge; the model uses
                    // the previous one, to avoid that wait.
                    Some("UNKNOWN_PPS") => {
                        self.clock.epoch = time.saturating_sub(self.clock.now / SECOND * SECOND)
                    }
                    _ => self.clock.epoch = time.saturating_sub(self.clock.now),
                }
                Ok(0)
            }
            "getHardwareTime" => {
                self.wait_for_queue(self.gpio.idle_at().max(began) + profile.command_time, began)?;
                if self.threads.writer.is_some_and(|writer| writer.is_current()) {
                    (self.threads.writer, self.threads.told) =
                        (StreamThread::current(), Some(self.clock.now));
                }
                Ok(self.clock.now.saturating_add(self.clock.epoch))
            }
            _ => self.use_header(call, began),
        }
    }

    fn use_header(&mut self, call: &Call, began: i64) -> CallResult<i64> {
        let (profile, name) = (self.options.profile, call.argument::<String>(0)?);
        let (bank, attribute) =
            name.split_once(':').filter(|_| call.name == "writeGPIO").unwrap_or((&name, "OUT"));
        let register = ATTRIBUTES.iter().position(|known| *known == attribute);
        let Some(register) = register.filter(|_| profile.gpio_banks.contains(&bank)) else {
            return throw(format!("there is no GPIO bank {name:?}"));
        };
        if call.name.starts_with("read") {
            self.wait_for_queue(self.gpio.idle_at().max(began) + profile.command_time, began)?;
            let value = if call.name == "readGPIO" { self.read_back() } else { self.gpio.registers[DDR] };
            return Ok(value.into());
        }
        let runs = self.enqueue(began)?;
        let (value, mask): (u32, u32) = (call.argument(1)?, call.argument(2)?);
        // Only the first GPIO bank is connected to the header's pins.
        if bank == profile.gpio_banks[0] {
            let register = &mut self.gpio.registers[if call.name == "writeGPIODir" { DDR } else { register }];
            *register = *register & !mask | value & mask;
            self.show_pins(runs);
        }
        Ok(0)
    }

    /// Adds a command to the radio's timed command queue, and returns the time at which it will run.
    fn enqueue(&mut self, began: i64) -> CallResult<i64> {
        let profile = self.options.profile;
        let slowness = if self.has_fault(Fault::SlowGpio) { 10 } else { 1 };
        self.reach(began + slowness * profile.command_time)?;
        self.gpio.queue.retain(|&runs| runs > self.clock.now);
        if self.gpio.command_time.is_some() && self.has_fault(Fault::QueueTimeout) {
            self.reach(began + QUEUE_TIMEOUT)?;
            self.take_fault(Fault::QueueTimeout);
            self.wait_for_queue(i64::MAX, began)?;
        }
        if self.gpio.queue.len() >= profile.queue {
            self.wait_for_queue(self.gpio.queue[0], began)?;
        }
        let soonest = self.clock.now.max(self.gpio.idle_at());
        self.gpio.late += u64::from(self.gpio.command_time.is_some_and(|time| time < soonest));
        let runs = soonest.max(self.gpio.command_time.unwrap_or(0));
        self.gpio.queue.push_back(runs);
        Ok(runs)
    }

    fn wait_for_queue(&self, time: i64, began: i64) -> CallResult<()> {
        let limit = began + QUEUE_TIMEOUT;
        self.reach(time.min(limit))?;
        if time > limit { throw("timed out waiting for room in the command queue") } else { Ok(()) }
    }

    /// Returns the levels that the GPIO registers drive, from `OUT` for manual pins and from the ATR
    /// registers for automatic ones.
    fn driven(&self, transmitting: bool) -> u32 {
        let registers = &self.gpio.registers;
        let automatic = registers[ATR + usize::from(self.receiving) + 2 * usize::from(transmitting)];
        registers[OUT] & !registers[CTRL] | automatic & registers[CTRL]
    }

    /// The levels on the header. A B210 pulls its inputs up.
    pub(super) fn header_levels(&self, transmitting: bool) -> u32 {
        let (profile, outputs) = (self.options.profile, self.gpio.registers[DDR]);
        let floating = if profile.model == Model::B210 { !outputs } else { 0 };
        (self.driven(transmitting) & outputs | floating) & self.live_pins()
    }

    /// The pins that exist, are connected, and are not shorted to ground.
    fn live_pins(&self) -> u32 {
        let profile = self.options.profile;
        let connected = profile.gpio_is_routed && !self.has_fault(Fault::DeadPins);
        (if connected { (1 << profile.gpio_pins) - 1 } else { 0 })
            & !u32::from(self.has_fault(Fault::ShortedPin))
    }

    /// Returns the current settings of the in-band core. Only the X310's core is configurable, through its
    /// GPIO register.
    pub(super) fn in_band_core(&self) -> InBandCore {
        if !self.options.has_x310_core {
            return InBandCore { delay: 0, idle: 0, mask: !0 };
        }
        let register = self.driven(false);
        InBandCore {
            delay: (register >> DELAY_SHIFT & LONGEST_DELAY).into(),
            idle: self.header_levels(false),
            mask: if register & ENABLE == 0 { 0 } else { self.gpio.registers[DDR] & self.live_pins() },
        }
    }

    /// Returns the value of a GPIO read. As on a real USRP, an output reads back from its register, whatever
    /// level is on the pin.
    fn read_back(&self) -> u32 {
        let outputs = self.gpio.registers[DDR];
        let signature = if self.options.has_x310_core { SIGNATURE } else { 0 };
        self.driven(false) & outputs | (self.header_levels(false) | signature) & !outputs
    }

    /// Applies the header's current pin levels to a switch that is wired to it, from `time` on.
    pub(super) fn show_pins(&mut self, time: i64) {
        if self.options.wired == Some(Wired::Gpio) || self.options.has_x310_core {
            let sample = self.clock.sample(time);
            self.wiring.trace("gpio", sample, self.driven(false));
            self.wiring.drive(sample, self.header_levels(false));
        }
    }
}
