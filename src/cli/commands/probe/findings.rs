//! Asks a device, measures its GPIO, and tries the flowgraph on it.

use serde_json::{Map, Value, json};

use crate::cli::Report;
use crate::error::Result;
use crate::flowgraph::Flowgraph;
use crate::radio::soapy::{Capabilities, Device};
use crate::switch::sequencer::sustained_rate;
use crate::switch::{Control, Job, highest_gpio_rate};
use crate::text::{list, si};
use crate::waveform::tap_code;

pub fn report(args: &str, flowgraph: &Flowgraph) -> Result<Report> {
    let (device, mut report) = (Device::open(args)?, Report::new());
    let ([tx, rx], banks, sources) = (device.capabilities()?, device.gpio_banks()?, device.clock_sources()?);
    report.line("Radio", device.name());
    report.key("name", device.name());
    report_capabilities("Transmit", "tx", &tx, &mut report);
    report_capabilities("Receive", "rx", &rx, &mut report);
    let timing = match device.is_timed() {
        true => "timed bursts",
        false => "no timestamps, so it may lose samples without a sign",
    };
    let references = if sources.is_empty() { String::new() } else { format!("; sources {}", list(&sources)) };
    report.line("Clock", format!("{timing}{references}"));
    report.line("GPIO", if banks.is_empty() { "none".into() } else { list(&banks) });
    report.key("timed", device.is_timed());
    report.key("clock_sources", sources);
    report.key("gpio_banks", banks);
    report_switches(&device, flowgraph, &tx, &mut report)?;

    let (rate, control) = (si(flowgraph.symbol_rate(), "sym/s"), flowgraph.hardware.switch.control.name());
    let link = format!("{rate} at {} samples per slot with switch {control}", flowgraph.waveform().sps());
    let problem = try_link(&device, flowgraph).err().map(|error| error.to_string());
    report.line(
        "This link",
        problem.as_ref().map_or(format!("{link} fits"), |problem| format!("{link} does not fit:\n{problem}")),
    );
    report.key("fits", problem.is_none());
    report.key("problem", problem);
    Ok(report)
}

fn report_capabilities(label: &str, key: &str, capabilities: &Capabilities, report: &mut Report) {
    let range = |[low, high]: [f64; 2], unit| match high.is_finite() {
        true => format!("{} to {}", si(low, unit), si(high, unit)),
        false => format!("no stated range in {unit}"),
    };
    let text = format!(
        "{} channel(s), {}, {}\ngain {} to {} dB, {} with full scale {}, antennas {}",
        capabilities.channels,
        range(capabilities.frequency, "Hz"),
        range(capabilities.sample_rate, "S/s"),
        capabilities.gain[0],
        capabilities.gain[1],
        capabilities.format,
        capabilities.full_scale,
        list(&capabilities.antennas)
    );
    report.line(label, if capabilities.channels == 0 { "no channels".into() } else { text });
    report.key(
        key,
        json!({
            "channels": capabilities.channels,
            "frequency_hz": capabilities.frequency,
            "sample_rate": capabilities.sample_rate,
            "gain_db": capabilities.gain,
            "format": capabilities.format,
            "full_scale": capabilities.full_scale,
            "antennas": capabilities.antennas,
        }),
    );
}

fn report_switches(
    device: &Device,
    flowgraph: &Flowgraph,
    tx: &Capabilities,
    report: &mut Report,
) -> Result<()> {
    let streamed = tx.sample_rate[1] / flowgraph.waveform().sps() as f64;
    let mut switches = Map::new();
    for (index, (name, control)) in Control::NAMES.into_iter().enumerate() {
        let sweeps = control != Control::None && control.obstacle(device, Job::Sweep)?.is_none();
        let limit = match control.obstacle(device, Job::Data)? {
            _ if tx.channels == 0 => Err("it cannot transmit".into()),
            Some(reason) => Err(reason.into()),
            None => own_limit(control, device, flowgraph).map_err(|error| error.to_string()),
        };
        let finding = limit.map(|own| {
            own.filter(|own| own.0 < streamed).unwrap_or((streamed, "by its claimed sample rate"))
        });
        let needs = match control {
            Control::None => "; for --nt 1 only",
            Control::Gpio => "",
            Control::Sequencer => "; needs the board",
            Control::InBand => "; needs the FPGA core",
        };
        let text = match &finding {
            Ok((rate, how)) if rate.is_finite() => format!("up to {}, {how}{needs}", si(*rate, "sym/s")),
            Ok((_, how)) => format!("no limit {how}{needs}"),
            Err(reason) => format!("cannot carry data: {reason}"),
        };
        report.line(if index == 0 { "Switch" } else { "" }, format!("{name:<10} {text}"));
        let rate = finding.as_ref().ok().map(|(rate, _)| *rate);
        switches.insert(
            name.into(),
            json!({ "data": finding.is_ok(), "sweep": sweeps, "highest_symbol_rate": rate }),
        );
    }
    report.key("switches", Value::Object(switches));
    Ok(())
}

/// The highest symbol rate that the way of switching itself allows, and how that is known.
fn own_limit(
    control: Control,
    device: &Device,
    flowgraph: &Flowgraph,
) -> Result<Option<(f64, &'static str)>> {
    Ok(match control {
        Control::Gpio => Some((highest_gpio_rate(device, &flowgraph.hardware.switch)?, "as just measured")),
        Control::Sequencer => Some((sustained_rate(flowgraph.modulation.nt()), "by its serial line")),
        Control::None | Control::InBand => None,
    })
}

/// Sets up the switch and the receiver, which shares its rates and frequencies with the transmitter.
fn try_link(device: &Device, flowgraph: &Flowgraph) -> Result<()> {
    let highest = tap_code(flowgraph.propagation.environment.taps - 1);
    flowgraph.hardware.switch.open(device, Job::Data, &[highest])?;
    device.receiver(&flowgraph.fitted_to(device)?).map(drop)
}
