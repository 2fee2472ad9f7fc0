use num_complex::Complex64;

use super::*;
use padsm_common::math::widen;

fn sound(name: &str, settings: &[&str]) -> (Flowgraph, SoundResult) {
    let flowgraph =
        Flowgraph::shipped(name).unwrap().with(&["geometry.taps=6"]).unwrap().with(settings).unwrap();
    let result = Sound::new(flowgraph.clone()).run(&mut Control::new()).unwrap();
    (flowgraph, result)
}

#[test]
fn gains_phases_and_delays_are_those_of_the_emulator_whatever_the_radios_do() {
    let faults =
        ["radio.clock_offset=100 ppm", "radio.dc=-10 dB", "radio.inverted=true", "switch.isolation=35 dB"];
    let cases: [(_, &[&str]); 4] = [
        ("office", &["radio.phase_noise=100 Hz", "waveform.pulse=rrc"]),
        ("office", &faults),
        ("canyon", &["waveform.symbol_rate=10M", "radio.carrier_offset=-2 MHz", "radio.power=25"]),
        ("factory-50", &["channel.echoes=off", "modem.nr=4"]),
    ];
    for (name, settings) in cases {
        let (flowgraph, SoundResult { channel, anchor, .. }) = sound(name, settings);
        let (truth, paths) = (flowgraph.fading(), channel.paths);
        // The sounder subtracts the leakage measured with no tap selected, which includes this tap's own. So
        // expect the gain times (1 − leak).
        let gain =
            |tap, antenna| widen(truth.gain(tap, antenna, 0.0)) * (1.0 - flowgraph.setup.switch.leak());
        let delay = |tap, antenna| paths.strongest_delay(tap, antenna).unwrap() - truth.delay(tap).total();
        for (tap, antenna) in (0..6).flat_map(|tap| (0..flowgraph.nr).map(move |antenna| (tap, antenna))) {
            let ratio = paths.gain(tap, antenna) / gain(tap, antenna) * Complex64::cis(gain(anchor, 0).arg());
            let late = (delay(tap, antenna) - delay(anchor, 0)) * flowgraph.symbol_rate();
            let (db, degrees) = (to_db(ratio.norm_sqr()), ratio.arg().to_degrees());
            let context = format!("{settings:?}, tap {tap}: {db} dB, {degrees}°, {late} slot");
            assert!(db.abs() < 0.2 && degrees.abs() < 3.0 && late.abs() < 0.05, "{context}");
        }
    }
}

#[test]
fn with_echoes_the_response_is_right_across_the_band() {
    let (flowgraph, SoundResult { channel, anchor, .. }) = sound("factory-50", &[]);
    let (truth, turn) =
        (flowgraph.fading(), |hertz: f64, delay: f64| Complex64::cis(-std::f64::consts::TAU * hertz * delay));
    let ratios = |tap: usize, hertz: f64| {
        let mut sent = Complex64::ZERO;
        truth.paths(tap, 0, 0.0, |gain, delay| {
            sent += widen(gain) * turn(hertz, truth.delay(tap).total() + delay)
        });
        let found = channel
            .paths
            .echoes(tap, 0)
            .map(|(gain, delay)| gain * turn(hertz, channel.paths.delay(tap) + delay));
        (found.sum::<Complex64>(), sent)
    };
    for tap in 0..6 {
        let (mut wrong, mut all) = (0.0, 0.0);
        for hertz in (-30..=30).map(|step| f64::from(step) * 1e6) {
            let ((found, sent), (found_anchor, sent_anchor)) = (ratios(tap, hertz), ratios(anchor, hertz));
            wrong += (found * sent_anchor - sent * found_anchor).norm_sqr();
            all += (sent * sent_anchor).norm_sqr();
        }
        assert!(wrong < 0.003 * all, "tap {tap}: {} dB", to_db(wrong / all));
    }
}

#[test]
fn a_clipping_receiver_writes_no_channel_file() {
    let (folder, settings) = (tempfile::tempdir().unwrap(), ["geometry.taps=4", "radio.full_scale=-66"]);
    let mut job = Sound::new(Flowgraph::shipped("office").unwrap().with(&settings).unwrap());
    (job.bursts, job.output) = (1, Some(folder.path().join("channel.csv")));
    assert!(job.run(&mut Control::new()).unwrap_err().to_string().contains("clips"));
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_dead_tap_has_no_path_and_bursts_under_the_noise_are_an_error() {
    let (flowgraph, result) = sound("office", &["switch.dead=1"]);
    assert!(result.channel.gain_db[1].is_infinite() && !result.best.taps.contains(&1));
    let error =
        Sound::new(flowgraph.with(&["radio.power=-70"]).unwrap()).run(&mut Control::new()).unwrap_err();
    assert!(error.to_string().contains("only 0 of 12 bursts"), "{error}");
}
