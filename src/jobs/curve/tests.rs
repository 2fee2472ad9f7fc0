use super::*;
use crate::paper::Verify;

/// Returns a flowgraph with short frames and a fixed four-tap channel that does not depend on the seed.
fn flat(folder: &tempfile::TempDir, settings: &[&str]) -> Flowgraph {
    let rows = "tap,antenna,gain_db,phase_deg\n0,0,-60,0\n0,1,-60,10\n1,0,-60.5,50\n1,1,-61,170\n\
                2,0,-61,200\n2,1,-59,95\n3,0,-59.5,300\n3,1,-60,130\n";
    let path = folder.path().join("channel.csv");
    std::fs::write(&path, rows).unwrap();
    let measured = format!("channel.measured={}", path.display());
    Flowgraph::shipped("office")
        .unwrap()
        .with(&[&measured, "modem.frame_bytes=300"])
        .unwrap()
        .with(settings)
        .unwrap()
}

fn points(curve: &Curve) -> Vec<CurvePoint> {
    curve.run(&mut Control::new()).unwrap().points
}

#[test]
fn on_a_flat_channel_the_link_is_within_0_3_db_of_its_model() {
    let folder = tempfile::tempdir().unwrap();
    for settings in [&[][..], &["modem.detector=feedback"], &["modem.nt=2", "modem.nr=1"]] {
        let curve =
            Curve { max_errors: 10_000, ..Curve::new(flat(&folder, settings), "power=-31.3,-31,-30.7") };
        let [lower, point, higher] = &points(&curve)[..] else { panic!() };
        assert!(
            higher.model_ber < Some(point.ber) && Some(point.ber) < lower.model_ber,
            "{settings:?}: {point:?}"
        );
    }
}

#[test]
fn the_interval_covers_the_long_run_value_in_90_of_100_runs() {
    let folder = tempfile::tempdir().unwrap();
    let run = |seed: u64, max_errors| {
        let flowgraph = flat(&folder, &[&format!("channel.seed={seed}")]);
        points(&Curve { max_errors, ..Curve::new(flowgraph, "power=-31") }).remove(0)
    };
    let truth = run(0, 100_000).ber;
    let runs = Vec::from_iter((1..=100).map(|seed| run(seed, 300)));
    assert!(runs.iter().filter(|point| (point.ber_low..point.ber_high).contains(&truth)).count() >= 90);
    assert!(runs.iter().all(|point| point.ber_high < 2.0 * point.ber_low));
}

#[test]
fn over_a_few_drawn_channels_the_interval_allows_for_the_rare_bad_ones() {
    let flowgraph =
        Flowgraph::shipped("ideal").unwrap().with(&["modem.frame_bytes=300", "geometry.taps=8"]).unwrap();
    let run = |first: u64| {
        let flowgraph = flowgraph.with(&[&format!("channel.seed={first}")]).unwrap();
        points(&Curve { seeds: 8, max_frames: 8, ..Curve::new(flowgraph, "power=-8") }).remove(0)
    };
    let runs = Vec::from_iter((0..100).map(|run_number| run(8 * run_number)));
    let truth = runs.iter().map(|point| point.ber).sum::<f64>() / 100.0;
    assert!(runs.iter().filter(|point| (point.ber_low..point.ber_high).contains(&truth)).count() >= 90);
}

#[test]
fn the_threads_change_nothing_and_seeds_that_differ_widen_the_interval() {
    let flowgraph =
        Flowgraph::shipped("office").unwrap().with(&["modem.frame_bytes=100", "radio.power=-25"]).unwrap();
    let curve = |seeds, threads| Curve {
        seeds,
        threads: Some(threads),
        max_errors: 3000,
        ..Curve::new(flowgraph.clone(), "speed=0,30")
    };
    let [one, many] = [1, 5].map(|threads| points(&curve(3, threads)));
    assert_eq!(json!(one), json!(many));
    assert!(one.iter().all(|point| point.frames % 3 == 0 && point.ber_high > 3.0 * point.ber_low), "{one:?}");
}

#[test]
fn a_lost_header_costs_half_the_bits_and_a_code_mends_the_rest() {
    let folder = tempfile::tempdir().unwrap();
    let curve = Curve { max_frames: 40, ..Curve::new(flat(&folder, &["modem.fec=1/2"]), "power=-70,-31") };
    let [lost, mended] = &points(&curve)[..] else { panic!() };
    assert_eq!(
        (lost.ber, lost.decoded_ber, lost.fer, lost.goodput_bps, lost.snr_db),
        (0.5, 0.5, 1.0, 0.0, None)
    );
    assert_eq!((lost.frames, lost.frames_missing), (32, 32));
    assert!(mended.ber > 1e-3 && mended.decoded_ber_high > 0.0 && mended.goodput_bps > 3e6, "{mended:?}");
    assert_eq!((mended.frames, mended.decoded_ber, mended.fer), (40, 0.0, 0.0));
}

#[test]
fn verify_catches_half_a_decibel_and_lets_a_gain_and_unchanged_runs_pass() {
    let folder = tempfile::tempdir().unwrap();
    let outputs = ["curve.csv", "curve.json"].map(|name| folder.path().join(name));
    points(&Curve {
        outputs: outputs.to_vec(),
        max_errors: 2000,
        ..Curve::new(flat(&folder, &[]), "power=-32,-31")
    });
    let agrees = |seed: u64, noise_figure: f64| {
        let mut verify = Verify::new([&outputs[seed as usize % 2]]);
        (verify.seed, verify.settings) = (seed, vec![format!("radio.noise_figure={noise_figure}")]);
        verify.run(&mut Control::new()).unwrap().agrees
    };
    assert!((0..20).all(|seed| agrees(seed, 7.0)) && agrees(0, 6.0));
    assert!((0..4).all(|seed| !agrees(seed, 7.5)));
}

#[test]
fn a_cancelled_curve_keeps_its_finished_points() {
    let (folder, cancel) = (tempfile::tempdir().unwrap(), padsm_common::cancel::Cancel::new());
    let outputs = vec![folder.path().join("curve.csv")];
    let curve = Curve { outputs, max_frames: MOST_FRAMES, ..Curve::new(flat(&folder, &[]), "power=-35,0") };
    let stop = |progress: &crate::jobs::Progress| {
        if progress.done >= STEPS && progress.status().contains("= 0 dBm") {
            cancel.cancel();
        }
    };
    let result = curve.run(&mut Control::new().with_cancel(cancel.clone()).with_progress(stop)).unwrap();
    assert!(result.interrupted && result.points.len() == 1);
    assert_eq!(std::fs::read_to_string(folder.path().join("curve.csv.partial")).unwrap().lines().count(), 2);
}
