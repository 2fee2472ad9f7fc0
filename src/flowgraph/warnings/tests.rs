use rand::RngExt;

use crate::flowgraph::{Budget, Flowgraph, SHIPPED};
use crate::jobs::{Control, Link, Payload};
use padsm_common::math::random;

fn shipped(name: &str, settings: &[&str]) -> Flowgraph {
    Flowgraph::shipped(name).unwrap().with(settings).unwrap()
}

fn budget(flowgraph: &Flowgraph) -> Budget {
    Budget::new(flowgraph, &flowgraph.choose_taps(&flowgraph.sweep()))
}

fn warnings(flowgraph: &Flowgraph) -> Vec<String> {
    flowgraph.warnings(&budget(flowgraph))
}

#[test]
fn each_thing_that_cannot_work_gets_its_warning_and_no_other() {
    for (name, _) in SHIPPED {
        assert_eq!(warnings(&shipped(name, &[])), [""; 0], "{name}");
    }
    for (settings, warning) in [
        (&["waveform.symbol_rate=50M", "switch.settling=0", "radio.power=10"][..], "delays spread"),
        (&["channel.echoes=1 us"], "delays and echoes spread"),
        (&["channel.echoes=1 us", "channel.tap_delays=false"], "send with --wideband"),
        (
            &["channel.echoes=10 us", "waveform.symbol_rate=8M", "modem.wideband=true"],
            "even --wideband equalises only",
        ),
        (&["radio.power=-30"], "too weak"),
        (&["radio.carrier_offset=4M"], "built for 25%"),
        (&["radio.phase_noise=5 kHz"], "phase noise turns"),
        (&["channel.speed=300"], "Doppler changes"),
        (&["radio.converter_bits=3"], "rounding noise"),
        (&["radio.full_scale=-70 dBm"], "clips"),
        (&["waveform.pulse=rrc"], "cuts it up"),
        (&["switch.stuck_at=3"], "--nt 1"),
        (&["switch.skew=0.4"], "inside the pulse"),
        (&["switch.isolation=1", "modem.nr=1", "modem.nt=3", "radio.power=-10"], "isolation"),
    ] {
        let warnings = warnings(&shipped("office", settings));
        assert!(matches!(&warnings[..], [only] if only.contains(warning)), "{settings:?}: {warnings:?}");
    }
    assert!(warnings(&shipped("office", &["switch.skew=20"])).concat().contains("selection.discard to 21"));
}

#[test]
fn an_impairment_that_costs_no_frame_is_not_blamed_even_where_another_does() {
    let harmless = ["radio.clock_offset=-300 ppm", "radio.carrier_offset=600k", "switch.isolation=19"];
    assert_eq!(warnings(&shipped("office", &harmless)), [""; 0]);
    // The link budget does not model IQ imbalance, so even a severe one gives no warning.
    assert_eq!(warnings(&shipped("office", &harmless).with(&["radio.iq_phase=40deg"]).unwrap()), [""; 0]);
    let weak = warnings(&shipped("office", &harmless).with(&["radio.power=-27"]).unwrap());
    assert!(matches!(&weak[..], [only] if only.contains("too weak")), "{weak:?}");
}

#[test]
fn echoes_are_judged_by_their_power_out_of_reach_and_not_by_the_last_ray() {
    let folder = tempfile::tempdir().unwrap();
    for (wideband, delay_ns) in [(false, 200), (true, 4000)] {
        for (echo_db, is_harmful) in [(-40.0f64, false), (-6.0, true)] {
            let path = folder.path().join("channel.csv");
            let rows = format!(
                "tap,antenna,delay_ns,gain_db,phase_deg\n0,0,0,-50,0\n0,0,{delay_ns},{},0\n",
                echo_db - 50.0
            );
            std::fs::write(&path, rows).unwrap();
            let settings =
                [format!("channel.measured={}", path.display()), format!("modem.wideband={wideband}")];
            let flowgraph = shipped("office-50", &["modem.nt=1", "modem.nr=1", &settings[0], &settings[1]]);
            let (budget, echo) = (budget(&flowgraph), 10f64.powf(echo_db / 10.0));
            assert!((budget.interference(&flowgraph) * (1.0 + echo) / echo - 1.0).abs() < 0.02);
            let warnings = flowgraph.warnings(&budget).concat();
            assert_eq!(
                warnings.contains("out of the receiver's reach"),
                is_harmful,
                "{echo_db} dB: {warnings}"
            );
        }
    }
}

/// Prints how often the warnings of `check` agree with a 300-frame link run, over random environments, modems
/// and impairments. A warning counts as wrong if that run loses under 1% of its frames.
#[test]
#[ignore = "takes a minute"]
fn the_warnings_agree_with_longer_links() {
    let [mut right, mut wrong, mut missed, mut silent] = [0; 4];
    for seed in 1000..1150 {
        let mut random = random(seed, &[]);
        let name = ["office", "factory", "canyon", "office-50", "factory-50", "canyon-50"]
            [random.random_range(0..6)];
        let base = shipped(name, &[]);
        let (rate, level) = (base.symbol_rate(), random.random::<f64>());
        let impairment = match random.random_range(0..8) {
            0 | 1 => format!("radio.power={}", base.setup.power_dbm - 30.0 * level),
            2 => format!("waveform.symbol_rate={}", (rate * (1.0 + 9.0 * level)).min(150e6)),
            3 => format!("channel.echoes={} slots", 5.0 * level.powi(3)),
            4 => format!("radio.phase_noise={}", rate * 6e-4 * level * level),
            5 => format!("channel.speed={}", 300.0 * level),
            6 => format!("switch.skew={}", 0.6 * level),
            _ => format!("radio.converter_bits={}", 2 + (6.0 * level) as u32),
        };
        let settings = [
            impairment,
            format!("channel.seed={seed}"),
            format!("modem.psk={}", 2 << random.random_range(0..4)),
            format!("modem.nr={}", random.random_range(1..=2)),
            format!("modem.fec={}", ["none", "none", "1/2"][random.random_range(0..3)]),
            "modem.frame_bytes=300".into(),
        ];
        let flowgraph = base.with(&settings.each_ref().map(String::as_str)).unwrap();
        let warnings = warnings(&flowgraph);
        let result = Link::new(flowgraph, Payload::TestPattern(Some(300))).run(&mut Control::new()).unwrap();
        let lost = 1.0 - result.received.frames_ok as f64 / 300.0;
        let count = match (warnings.is_empty(), lost) {
            (false, ..0.01) => &mut wrong,
            (false, _) => &mut right,
            (true, 0.1..) => &mut missed,
            (true, _) => &mut silent,
        };
        *count += 1;
        if warnings.is_empty() == (lost >= 0.1) {
            println!("{name} {settings:?}: {lost:.3} lost, {warnings:?}");
        }
    }
    println!(
        "warnings: {right} right, {wrong} wrong; no warning: {silent} right, {missed} with over 10% lost"
    );
    assert!(50 * wrong <= right);
}
