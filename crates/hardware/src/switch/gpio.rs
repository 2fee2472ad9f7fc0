//! The switch on a radio's own GPIO, with one timed write for each change of tap.

use std::collections::VecDeque;
use std::time::Instant;

use num_complex::Complex32;

use super::header::GpioHeader;
use super::{Purpose, Switch, SwitchSettings};
use crate::radio::StreamErrors;
use crate::radio::soapy::Device;
use padsm_common::error::{Error, Result, require};
use padsm_common::text::si;
use padsm_phy::waveform::Feed;

/// Number of GPIO writes timed to measure the device's write rate.
const TRIAL_WRITES: u32 = 200;
/// The share of the measured write rate that a link may use.
const HEADROOM: f64 = 0.8;
/// The silent slots at each end of a burst, in which the amplifier settles.
const SPARE: usize = 2;
/// A GPIO write counts as late only if the clock read after it is over this many nanoseconds past its time,
/// because reading the clock takes up to this long on a slow bus.
const REPLY_TIME: i64 = 5_000_000;

pub struct Gpio {
    header: GpioHeader,
    settings: SwitchSettings,
    /// The pending writes of this burst: the sample at which each is due, and its code.
    changes: VecDeque<(f64, u8)>,
    late: u64,
}

/// The highest symbol rate that a device's GPIO keeps up with, measured with no tap selected.
pub fn highest_rate(device: &Device, settings: &SwitchSettings) -> Result<f64> {
    Gpio::open(device, settings, Purpose::Sweep, &[])?.measure()
}

impl Gpio {
    pub fn open(device: &Device, settings: &SwitchSettings, purpose: Purpose, codes: &[u8]) -> Result<Self> {
        let mut header = GpioHeader::find(device, settings.gpio_bank.as_ref())?
            .expect("a device without GPIO is refused before");
        settings.pins.check(header.width())?;
        if settings.readback {
            header.check_undriven(settings.pins.mask())?;
        }
        let readable = header.drive(settings.pins.mask(), settings.pins.levels(0))?;
        let mut gpio = Self { header, settings: settings.clone(), changes: VecDeque::new(), late: 0 };
        match (settings.readback, readable) {
            (true, true) => codes.iter().chain(&[0]).try_for_each(|&code| gpio.verify(code))?,
            (true, false) => {
                log::warn!(
                    "the {} cannot read its GPIO back, so padsm cannot verify the switch's control lines; \
                     check the pins with a meter",
                    device.name()
                )
            }
            (false, _) => {}
        }
        if purpose == Purpose::Data {
            let highest = gpio.measure()?;
            require!(
                settings.symbol_rate <= highest,
                "the {}'s GPIO can switch taps at up to {}, and at a higher rate its writes would be late \
                 without any error; lower --symbol-rate from {}, or use --switch sequencer or in-band",
                device.name(),
                si(highest, "sym/s"),
                si(settings.symbol_rate, "sym/s")
            );
        }
        Ok(gpio)
    }

    /// Checks that the pins read back as written. A USRP reads an output pin from its register, so on a USRP
    /// this tests only the choice of bank, not the wiring.
    fn verify(&mut self, code: u8) -> Result<()> {
        self.hold(code)?;
        let (written, read) = (self.settings.pins.levels(code), self.header.read()?);
        if written == read {
            return Ok(());
        }
        Err(Error::Device(format!(
            "the {}'s GPIO pins do not follow what padsm writes: {written:#b} was written and {read:#b} read \
             back; check switch.gpio_bank, and that no other program drives them. switch.readback = false skips this check",
            self.header.device.name()
        )))
    }

    /// Times a series of GPIO writes by the device's clock, and returns the highest symbol rate that they
    /// allow.
    fn measure(&mut self) -> Result<f64> {
        let device = self.header.device.clone();
        let (began, wall) = (device.now()?, Instant::now());
        for _ in 0..TRIAL_WRITES {
            self.hold(0)?;
        }
        // Read the pins to wait for the writes: a read returns only after all earlier writes have run.
        self.header.read()?;
        let elapsed = (device.now()? - began) as f64 / 1e9;
        let elapsed = if elapsed > 0.0 { elapsed } else { wall.elapsed().as_secs_f64() };
        Ok((HEADROOM * f64::from(TRIAL_WRITES) / elapsed).floor())
    }
}

impl Switch for Gpio {
    fn hold(&mut self, code: u8) -> Result<Option<Complex32>> {
        self.changes.clear();
        if self.header.device.is_timed() {
            self.header.device.time_commands(None)?;
        }
        self.header.write(self.settings.pins.levels(code)).map(|()| None)
    }

    fn set_advance(&mut self, slots: f64) -> Result<()> {
        self.settings.advance = slots;
        Ok(())
    }

    fn has_off_state(&self) -> bool {
        self.settings.pins.has_off_state()
    }

    fn embed_codes(&mut self, frame: &Feed, _opens_burst: bool, burst: &mut Vec<Complex32>) -> Result<()> {
        let margins = self.settings.margins(SPARE, true);
        self.settings.pad(frame, margins, burst);
        let mut selected = 0;
        for (slot, &code) in (margins[0]..).zip(frame.codes.iter().chain(&[0])) {
            if std::mem::replace(&mut selected, code) != code {
                self.changes
                    .push_back(((slot as f64 - self.settings.advance) * self.settings.sps as f64, code));
            }
        }
        Ok(())
    }

    fn keeps_time(&self) -> bool {
        true
    }

    /// Issues the timed GPIO writes that are due up to `sample`. The radio's command queue is short, so this
    /// blocks until earlier writes have run.
    fn follow(&mut self, start: i64, sample: usize) -> Result<()> {
        let (device, period) =
            (&self.header.device, 1e9 / self.settings.symbol_rate / self.settings.sps as f64);
        let mut last = None;
        while let Some(&(due, code)) = self.changes.front().filter(|(due, _)| *due <= sample as f64) {
            self.changes.pop_front();
            last = Some(start + (due * period).round() as i64);
            device.time_commands(last)?;
            self.header.write(self.settings.pins.levels(code))?;
        }
        if let Some(last) = last {
            // Clear the command time, or it would delay every later command.
            device.time_commands(None)?;
            self.late += u64::from(self.changes.is_empty() && device.now()? > last + REPLY_TIME);
        }
        Ok(())
    }

    fn resynchronise(&mut self, _ended: u64, errors: &mut StreamErrors) -> Result<bool> {
        errors.late_gpio_frames = self.late;
        Ok(true)
    }
}

impl Drop for Gpio {
    fn drop(&mut self) {
        // Select no tap, but leave the pins as outputs, because a B210's inputs float high. The read waits
        // for the write to finish.
        if let Err(error) = self.hold(0).and_then(|_| self.header.read()) {
            log::warn!("the switch could not be turned off, so a tap may still be selected: {error}");
        }
    }
}
