//! Opens real radios and their switches as a flowgraph describes them.

use super::{Flowgraph, Medium};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result, require};
use padsm_hardware::radio::soapy::{Device, Input, Output, RadioSettings, RxPort};
use padsm_hardware::rig::{RadioSink, RadioSource, Scanner, Transceiver};
use padsm_hardware::switch::{Purpose, Switch, SwitchControl};
use padsm_phy::chain::Receiver;
use padsm_phy::waveform::{MAX_TAPS, tap_code};

impl Flowgraph {
    /// Opens the SoapySDR device `args` to receive, with the flowgraph's `[device]` settings.
    ///
    /// ```no_run
    /// # use padsm::Flowgraph;
    /// let flowgraph = Flowgraph::for_radio("pluto-in-band", &[])?;
    /// let mut radio = flowgraph.radio_source("driver=plutosdr")?;
    /// let mut receiver = flowgraph.radio_receiver(&radio)?;
    /// for _ in 0..10_000 {
    ///     receiver.push(radio.receive()?, |frame| println!("{:.1} dB", frame.snr_db));
    /// }
    /// # Ok::<(), padsm::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the device cannot be opened, or refuses a setting.
    pub fn radio_source(&self, args: &str) -> Result<RadioSource, Error> {
        let device = Device::open(args)?;
        self.listen_on(&device, &Cancel::new())
    }

    /// Returns a receiver for the antennas of `radio`. It resamples if the radio's actual sample rate differs
    /// from the requested one.
    ///
    /// # Errors
    /// If the radio has more antennas than a receiver can use.
    pub fn radio_receiver(&self, radio: &RadioSource) -> Result<Receiver, Error> {
        let (receiver, rate) =
            (self.receiver_on(Medium::Radio, radio.antennas())?, radio.read_back().sample_rate);
        // If the radio only rounded the rate slightly, timing recovery absorbs the difference like a clock
        // offset. Otherwise resample.
        match self.hardware.device.is_sample_rate(rate) {
            true => Ok(receiver),
            false => receiver.with_input_sps(rate / self.symbol_rate()),
        }
    }

    /// Opens the SoapySDR device `args` to send, and the flowgraph's switch to select among `taps`.
    /// With no taps, the switch is left alone.
    ///
    /// ```no_run
    /// # use padsm::{Feed, Flowgraph};
    /// let flowgraph = Flowgraph::for_radio("pluto-in-band", &["device.tx_gain=45"])?;
    /// let mut radio = flowgraph.radio_sink("driver=plutosdr", &[9, 3])?;
    /// let (mut transmitter, mut feed) = (flowgraph.transmitter(&[9, 3])?, Feed::default());
    /// transmitter.load(b"hello", true)?;
    /// while transmitter.read(&mut feed) {
    ///     radio.send(&feed)?;
    /// }
    /// radio.close()?;
    /// # Ok::<(), padsm::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the device or the switch cannot be opened, refuses a setting, or cannot select one of `taps`.
    pub fn radio_sink(&self, args: &str, taps: &[usize]) -> Result<RadioSink, Error> {
        require!(
            taps.iter().all(|&tap| tap < MAX_TAPS),
            "a tap's number is too high; taps are numbered from 0 to {}",
            MAX_TAPS - 1
        );
        self.open_sink(args, taps, &Cancel::new())
    }

    /// Returns the name of the switch control method, such as `gpio`, or `none`.
    pub(crate) fn switch_name(&self) -> &'static str {
        self.hardware.switch.control.name()
    }

    /// Whether transmission pauses between frames, because a sequencer must load each frame's tap schedule
    /// before playing it.
    pub(crate) fn is_paced(&self) -> bool {
        self.hardware.switch.is_paced()
    }

    /// Whether a link run must measure the switch's timing advance itself before it sends data.
    pub(crate) fn calibrates(&self) -> bool {
        self.has_switch() && self.hardware.switch.calibrates
    }

    pub(crate) fn has_switch(&self) -> bool {
        self.hardware.switch.control != SwitchControl::None
    }

    pub(crate) fn open_sink(&self, args: &str, taps: &[usize], cancel: &Cancel) -> Result<RadioSink> {
        let (device, settings) = (Device::open(args)?, &self.hardware.device);
        let switch = self.open_switch(&device, taps)?;
        sink(device.transmitter(settings)?, switch, settings, cancel)
    }

    /// Opens a transmitter with its switch, and a receiver that hears it over the air. The receiver is the
    /// device `listen`, or else the transmitting device.
    pub(crate) fn open_loop(
        &self,
        (args, listen): (&str, Option<&str>),
        taps: &[usize],
        cancel: &Cancel,
    ) -> Result<(RadioSink, RadioSource)> {
        let (device, settings) = (Device::open(args)?, &self.hardware.device);
        let switch = self.open_switch(&device, taps)?;
        let Some(other) = listen.map(|listen| device.open_listener(listen)).transpose()?.flatten() else {
            let settings = RadioSettings { rx_port: RxPort::Separate, ..self.fitted_to(&device)? };
            return duplex(device.duplex(&settings)?, switch, &settings, cancel);
        };
        let (output, source) = (device.transmitter(settings)?, self.listen_on(&other, cancel)?);
        Ok((sink(output, switch, settings, cancel)?, source))
    }

    /// A base station that listens through each tap of the waveguide.
    pub(crate) fn open_scanner(&self, args: &str, cancel: &Cancel) -> Result<Scanner> {
        let (wiring, taps) = (&self.hardware.switch, self.propagation.environment.taps);
        require!(
            self.has_switch() || taps == 1,
            "a sweep has to move the switch, and no switch control is set; add --switch gpio, sequencer or \
             in-band"
        );
        let device = Device::open(args)?;
        let mut settings = self.at_the_feed(&device)?;
        let codes = self.codes(&Vec::from_iter(0..taps));
        let mut switch = wiring.open(&device, Purpose::Sweep, &codes)?;
        if switch.hold(0)?.is_none() {
            let source = RadioSource::start(device.receiver(&settings)?, &device, cancel)?;
            return Scanner::new(Box::new(switch), source, &codes, self.advance());
        }
        // The transmitter runs only to carry the in-band tap codes to the switch, so keep it at its lowest
        // gain.
        settings.tx.gain = None;
        let (output, input) = device.duplex(&settings)?;
        let source = RadioSource::start(input, &device, cancel)?;
        let sink = RadioSink::start(output, switch, &settings, cancel)?;
        Scanner::new(Box::new(sink), source, &codes, self.advance())
    }

    /// Opens one end of the two-way link. A base station passes the `taps` that it may select, and a UE
    /// passes an empty list.
    pub(crate) fn open_transceiver(
        &self,
        args: &str,
        taps: &[usize],
        cancel: &Cancel,
    ) -> Result<Transceiver> {
        let device = Device::open(args)?;
        let settings = if taps.is_empty() { self.fitted_to(&device)? } else { self.at_the_feed(&device)? };
        let switch = self.open_switch(&device, taps)?;
        let streams = duplex(device.duplex(&settings)?, switch, &settings, cancel)?;
        Transceiver::new(streams, &self.codes(taps), &self.hardware.switch, settings.lead_time, cancel)
    }

    /// Starts receiving on `device`. Any actual sample rate is accepted, because the receiver can resample.
    fn listen_on(&self, device: &Device, cancel: &Cancel) -> Result<RadioSource> {
        let settings = RadioSettings { any_rate: true, ..self.fitted_to(device)? };
        RadioSource::start(device.receiver(&settings)?, device, cancel)
    }

    /// Returns the settings for a radio that receives through the waveguide: one receive channel, on the port
    /// that is wired to the feed.
    fn at_the_feed(&self, device: &Device) -> Result<RadioSettings> {
        let mut settings =
            RadioSettings { rx_port: self.hardware.switch.rx_port(device)?, ..self.hardware.device.clone() };
        settings.rx.channels.truncate(1);
        Ok(settings)
    }

    /// Returns the tap codes of `taps`, or an empty list if there is no switch.
    fn codes(&self, taps: &[usize]) -> Vec<u8> {
        taps.iter().filter(|_| self.has_switch()).map(|&tap| tap_code(tap)).collect()
    }

    /// Returns `switch.advance` in seconds: how far ahead of the samples the tap codes are sent.
    fn advance(&self) -> f64 {
        self.hardware.switch.advance / self.symbol_rate()
    }

    fn open_switch(&self, device: &Device, taps: &[usize]) -> Result<Box<dyn Switch>> {
        let mut wiring = self.hardware.switch.clone();
        if taps.is_empty() {
            wiring.control = SwitchControl::None;
        }
        require!(
            taps.is_empty() || self.has_switch() || self.modulation.nt() == 1,
            "without a switch the taps cannot carry index bits, so no frame would decode; add --switch, or use --nt 1"
        );
        wiring.open(device, Purpose::Data, &self.codes(taps))
    }
}

fn sink(
    output: Output,
    switch: Box<dyn Switch>,
    settings: &RadioSettings,
    cancel: &Cancel,
) -> Result<RadioSink> {
    if settings.tx.gain.is_none() {
        log::warn!(
            "sending at the radio's lowest gain; raise it with --gain once the output is safely connected"
        );
    }
    RadioSink::start(output, switch, settings, cancel)
}

fn duplex(
    (output, input): (Output, Input),
    switch: Box<dyn Switch>,
    settings: &RadioSettings,
    cancel: &Cancel,
) -> Result<(RadioSink, RadioSource)> {
    let source = RadioSource::start(input, output.device(), cancel)?;
    Ok((sink(output, switch, settings, cancel)?, source))
}
