use super::*;
use padsm_channel::{Echoes, Environment};
use padsm_common::math::to_db;

fn parse(source: &str) -> Result<Flowgraph, Error> {
    let mut builder = Builder::default();
    builder.add_toml(source, "my.toml")?;
    builder.build()
}

fn office(settings: &[&str]) -> Flowgraph {
    Flowgraph::shipped("office").unwrap().with(settings).unwrap()
}

#[test]
fn the_shipped_environments_have_their_stated_settings() {
    for (name, place, rate, power) in [
        ("office", Environment::OFFICE, 2e6, 0.0),
        ("factory", Environment::FACTORY, 2e6, 15.0),
        ("canyon", Environment::CANYON, 1e6, 20.0),
    ] {
        let Flowgraph { setup, propagation, .. } = Flowgraph::shipped(name).unwrap();
        assert_eq!((propagation, setup.symbol_rate, setup.power_dbm), (Propagation::new(place), rate, power));
        let (faults, switch) = (setup.impairments, setup.switch);
        assert_eq!(
            (faults.carrier_offset, faults.clock_offset, faults.converter_bits),
            (40e3, 10e-6, Some(12))
        );
        assert_eq!(
            ((switch.settling * 1e9).round(), switch.isolation_db, switch.skew),
            (15.0, Some(60.0), 0.05)
        );
        assert!(setup.tap_delays);
    }
    let mut faultless = Setup::ideal(Waveform::default(), 50e6);
    (faultless.impairments.noise_figure_db, faultless.power_dbm) = (Some(7.0), 15.0);
    assert_eq!(Flowgraph::shipped("ideal").unwrap().setup, faultless);
    assert!((faultless.noise_dbm().unwrap() + 90.0).abs() < 0.02);
}

#[test]
fn an_empty_file_is_the_office() {
    let settings = |flowgraph| format!("{:?}", Flowgraph { builder: Builder::default(), ..flowgraph });
    assert_eq!(settings(parse("").unwrap()), settings(office(&[])));
}

#[test]
fn every_key_is_read() {
    for key in keys::all().map(|key| key.name) {
        let Err(error) = office(&[]).with(&[&format!("{key}=banana")]).map_err(|error| error.to_string())
        else {
            // These keys take free-form names that only a device can reject, and a build without SoapySDR
            // reads no device keys.
            let named = ["antenna", "clock_source", "gpio_bank", "port", "no_reading", "rows"]
                .iter()
                .any(|end| key.ends_with(end));
            let unread =
                !cfg!(feature = "soapy") && (key.starts_with("device.") || key.starts_with("switch."));
            assert!(named || unread, "{key}");
            continue;
        };
        let expected = if key == "channel.measured" {
            "cannot read".into()
        } else {
            format!("{key} = \"banana\" is not")
        };
        assert!(error.contains(&expected), "{error}");
    }
}

#[test]
fn errors_give_the_line_and_the_fix() {
    for (source, line, fix) in [
        ("[waveform]\n\nsymbolrate = 1e6", 3, "did you mean waveform.symbol_rate?"),
        ("[radio]\npower_dbm = 3", 2, "did you mean radio.power?"),
        ("[modem]\nsps = 8", 2, "did you mean waveform.sps?"),
        ("[modem]\ncolour = 8", 2, "[modem] takes nt, nr"),
        ("\n[modme]", 2, "the sections are modem, waveform"),
        ("nt = 2", 1, "modem.nt"),
        ("[radio]\npower = \"1 mW\"", 2, "write a number in dBm"),
        ("[radio]\npower = 0 dBm", 2, "in straight quotes"),
        ("[switch]\nsettling = 15", 2, "has no unit"),
        ("[modem]\nnt = 2\nnt = 3", 3, "keep one"),
        ("[modem]\nnt = 2\nNT = 3", 2, "keep one"),
        ("[modem]\nnt = 2.5", 2, "whole number"),
        ("[radio]\npower = nan", 2, "not a number"),
        ("version = 2\n[future]", 1, "use a later padsm"),
        ("[waveform]\nguard = 0.5", 2, "raise sps to 6"),
        ("[geometry]\ntaps = 3", 2, "lower modem.nt"),
        ("[selection]\ntaps = [1, 2, 2, 3]", 2, "lists tap 2 twice"),
        ("[selection]\ntaps = [1, 2, 3, 16]", 2, "use 0 to 15"),
        ("[channel]\nenvironment = \"custom\"", 2, "geometry.length"),
        ("[geometry]\nlength = 5", 2, "move geometry.ue inside"),
        ("[geometry]\nue = [7, 3, 2.8]", 2, "move geometry.ue away"),
        ("[switch]\nsettling = \"16 us\"", 2, "lower switch.settling"),
        ("[channel]\nechoes = 30", 2, "has no unit"),
        ("[channel]\nechoes = \"30 ms\"", 2, "out of range"),
        ("[waveform]\nsymbol_rate = \"1k\"", 2, "lower radio.carrier_offset"),
    ] {
        let error = parse(source).unwrap_err().to_string();
        assert!(error.starts_with(&format!("my.toml, line {line}: ")) && error.contains(fix), "{error}");
    }
}

#[test]
fn the_custom_example_replaces_the_whole_geometry() {
    let place = parse(include_str!("../../flowgraphs/custom.toml")).unwrap().propagation.environment;
    assert_eq!((place.length, place.taps, place.ue, place.exponent), (2.0, 8, [0.9, 1.2, 0.8], [2.0, 3.0]));
}

#[test]
fn the_sweep_reads_the_true_gains_and_the_rules_pick_from_it() {
    for seed in 0..10 {
        let flowgraph = office(&[&format!("channel.seed={seed}"), "switch.isolation=off", "radio.dc=0 dB"]);
        let (sweep, fading) = (flowgraph.sweep(), flowgraph.fading());
        let truth: Vec<_> = (0..16).map(|tap| to_db(fading.gain(tap, 0, 0.0).norm_sqr().into())).collect();
        for (rssi, truth) in sweep.rssi_db.iter().zip(&truth).filter(|(_, truth)| **truth > -78.0) {
            assert!((rssi + flowgraph.uplink().full_scale_dbm() - truth).abs() < 0.2);
        }
        assert!((sweep.beacon_offset.unwrap() * 2e6 + 40e3).abs() < 400.0);
        let total = |taps: Vec<usize>| taps.iter().map(|&tap| truth[tap]).sum::<f64>();
        assert!(
            total(flowgraph.choose_taps(&sweep)) > total(padsm_phy::selection::strongest(&truth, 4)) - 0.1
        );
    }
    for (setting, expected) in [
        ("selection.rule=nearest", [5, 6, 7, 8]),
        ("selection.rule=fixed", [0, 5, 10, 15]),
        ("selection.taps=1:2:7", [1, 3, 5, 7]),
    ] {
        let flowgraph = office(&[setting]);
        let mut taps = flowgraph.choose_taps(&flowgraph.sweep());
        taps.sort_unstable();
        assert_eq!(taps, expected);
    }
}

#[test]
fn the_wideband_flowgraphs_differ_only_in_frames_rate_echoes_and_switch() {
    for name in ["office", "factory", "canyon"] {
        let changes = [
            "waveform.symbol_rate=50M",
            "channel.echoes=auto",
            "switch.settling=2 ns",
            "modem.wideband=true",
        ];
        let expected = Flowgraph::shipped(name).unwrap().with(&changes).unwrap();
        let Flowgraph { setup, propagation, .. } = Flowgraph::shipped(&format!("{name}-50")).unwrap();
        assert_eq!((setup, propagation), (expected.setup, expected.propagation));
    }
}

#[test]
fn echoes_are_the_environments_or_a_time_and_need_scatter() {
    for (settings, expected) in [
        (&["channel.echoes=AUTO"][..], Some(Echoes::DelaySpread([20e-9, 30e-9]))),
        (&["channel.echoes=auto", "channel.environment=factory"], Some(Echoes::DelaySpread([40e-9, 43e-9]))),
        (&["channel.echoes=auto", "channel.environment=canyon"], Some(Echoes::DelaySpread([36e-9, 74e-9]))),
        (&["channel.echoes=2 slots"], Some(Echoes::MeanDelay(1e-6))),
        (&["channel.echoes=0"], None),
        (&["channel.echoes=auto", "channel.scatter=false"], None),
    ] {
        assert_eq!(office(settings).propagation.echoes, expected);
    }
    let custom = parse(include_str!("../../flowgraphs/custom.toml")).unwrap();
    assert!(custom.with(&["channel.echoes=auto"]).unwrap_err().to_string().contains("their mean delay"));
    let too_long = custom.with(&["channel.echoes=6 us", "waveform.symbol_rate=50M"]);
    assert!(too_long.unwrap_err().to_string().contains("lower channel.echoes"));
}

#[test]
fn with_echoes_the_sweep_reads_each_taps_response_at_the_beacons_frequency() {
    let settings =
        ["radio.power=60", "radio.converter_bits=off", "switch.isolation=off", "selection.rule=separation"];
    let flowgraph = Flowgraph::shipped("canyon-50").unwrap().with(&settings).unwrap();
    let (sweep, fading) = (flowgraph.sweep(), flowgraph.fading());
    let response = |tap, antenna| {
        let mut sum = num_complex::Complex32::ZERO;
        fading
            .paths(tap, antenna, 0.0, |gain, delay| sum += gain * padsm_common::math::phasor(-25e6 * delay));
        sum
    };
    let offset = flowgraph.uplink().full_scale_dbm() - 60.0;
    for (tap, rssi) in sweep.rssi_db.iter().enumerate() {
        let truth = to_db(response(tap, 0).norm_sqr().into());
        assert!(truth < -125.0 || (rssi + offset - truth).abs() < 0.2, "tap {tap}");
    }
    let (anchor, first) = sweep.sounded[0];
    for ((tap, gains), antenna) in sweep.sounded.iter().flat_map(|sounded| [(sounded, 0), (sounded, 1)]) {
        let truth = response(*tap, antenna) / response(anchor, antenna);
        assert!((gains[antenna] / first[antenna] - truth).norm() < 0.02, "tap {tap}");
    }
}

#[test]
fn with_echoes_the_budget_has_the_power_that_arrives() {
    let settings =
        ["geometry.los_range=0.01", "radio.noise_figure=off", "switch.isolation=off", "modem.nt=1"];
    let flowgraph = Flowgraph::shipped("factory-50").unwrap().with(&settings).unwrap();
    for tap in 4..10 {
        let (mut transmitter, mut emulator) = (flowgraph.transmitter(&[tap]).unwrap(), flowgraph.emulator());
        let (mut feed, mut received) = (crate::Feed::default(), Vec::new());
        transmitter.load(&[0; 8000], false).unwrap();
        while transmitter.read(&mut feed) {
            emulator.process(&feed, &mut received);
        }
        let power = received.iter().map(|x| f64::from(x.norm_sqr())).sum::<f64>() / received.len() as f64;
        let expected = Budget::new(&flowgraph, &[tap]).taps[0].received_dbm;
        assert!((to_db(power) + emulator.full_scale_dbm() - expected).abs() < 0.2, "tap {tap}");
    }
}

#[test]
fn a_redrawn_beacon_measures_the_large_scale_gain() {
    let flowgraph = office(&[
        "channel.beacon_fading=redrawn",
        "selection.dwell=2048",
        "channel.blockage=off",
        "channel.shadowing=off",
    ]);
    let geometry = padsm_channel::Geometry::new(flowgraph.propagation, 2);
    for (tap, rssi) in flowgraph.sweep().rssi_db.iter().enumerate() {
        assert!((rssi + flowgraph.uplink().full_scale_dbm() + geometry.clear_loss_db(tap)).abs() < 0.15);
    }
}

#[test]
fn the_loss_that_is_expected_of_opposite_hypotheses_is_about_the_links() {
    use crate::jobs::{Control, Link, Payload};
    for (nr, psk, of_swaps) in [(1, 8, true), (2, 8, true), (1, 2, false), (3, 2, false), (4, 2, false)] {
        let size = [format!("modem.nr={nr}"), format!("modem.psk={psk}"), "modem.frame_bytes=300".into()];
        let nt = if of_swaps { "modem.nt=4" } else { "modem.nt=1" };
        // Finds the first transmit power at which the predicted FER is under 50%, provided that this one
        // cause accounts for the loss.
        let suitable = |seed: u64| {
            let seeded = office(&[&size[0], &size[1], &size[2], nt, &format!("channel.seed={seed}")]);
            let taps = seeded.choose_taps(&seeded.sweep());
            let seeded = seeded.with(&[&format!("selection.taps={}", crate::text::list(&taps))]).unwrap();
            let at = |step: i32| {
                let flowgraph = seeded.with(&[&format!("radio.power={}", f64::from(step) / 2.0)]).unwrap();
                let [symbol_loss, swap_loss] = Budget::new(&flowgraph, &taps).uncoded_losses(&flowgraph, 0.0);
                (flowgraph, if of_swaps { [swap_loss, symbol_loss] } else { [symbol_loss, swap_loss] })
            };
            (-120..0).map(at).find(|(_, [loss, _])| *loss < 0.5).filter(|(_, [_, other])| *other < 0.01)
        };
        let (flowgraph, [expected, _]) = (1..100).find_map(suitable).unwrap();
        let link = Link::new(flowgraph, Payload::TestPattern(Some(200)));
        let lost = 1.0 - link.run(&mut Control::new()).unwrap().received.frames_ok as f64 / 200.0;
        println!("Nr={nr}, {psk}-PSK: {lost} for {expected}");
        assert!((0.75..1.25).contains(&(lost / expected)));
    }
}

#[test]
fn damaged_files_give_a_working_flowgraph_or_an_error() {
    let (mut random, mut read) = (padsm_common::math::random(1, &[]), 0);
    for round in 0..1500 {
        let source = [SHIPPED[0].1, include_str!("../../flowgraphs/custom.toml")][round % 2];
        let Ok(flowgraph) =
            parse(&String::from_utf8_lossy(&crate::text::damage(source.as_bytes(), &mut random)))
        else {
            continue;
        };
        assert!(flowgraph.sweep().rssi_db.iter().all(|level| level.is_finite()));
        read += 1;
    }
    assert!((100..1400).contains(&read), "{read}");
}
