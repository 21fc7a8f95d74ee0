//! The reset that proves a chemistry, or the bq40z60's Mfg Status init.

use super::*;

#[test]
fn a_dry_run_announces_the_reset_and_sends_none() {
    let bench = pack(BQ40Z50);
    bench
        .run("apply golden.bin --dry-run")
        .exits(0)
        .says("ends with a reset");
    assert!(!resets(&bench, "apply golden.bin --dry-run"));
    assert_eq!(Image::of(&bench), file(&bench, "old.bin"));
}

#[test]
fn the_gauge_ends_as_open_as_it_was() {
    for gauge in GAUGES {
        for (security, flags) in [
            ("sealed", "--keys default"),
            ("unsealed", "--keys default"),
            ("full_access", ""),
        ] {
            let bench = pack(gauge);
            bench.adjust("security=sealed");
            match security {
                "unsealed" => drop(bench.run("unseal --keys default").exits(0)),
                "full_access" => drop(bench.run("unseal --full --keys default").exits(0)),
                _ => {}
            }
            assert!(resets(&bench, &format!("apply golden.bin {flags}")));
            assert_eq!(bench.json("info")["security"], security, "{}", gauge.chip);
            assert_eq!(raw(&bench, "ChemID"), 0x0418);
        }
    }
}

#[test]
fn a_gauge_that_could_not_be_opened_again_is_not_reset() {
    let bench = pack(BQ78350);
    bench.adjust("security=unsealed");
    bench.run("apply golden.bin").exits(4).says("--keys");
    bench.run("apply golden.bin --skip chemistry").exits(0);
    assert_eq!(raw(&bench, "ChemID"), 0x1210);

    bench.run("apply golden.bin --keys default").exits(0);
    bench
        .run("restore")
        .exits(0)
        .says("only after `gaugectl command reset`");
    assert_eq!(bench.json("info")["security"], "unsealed");
    assert_eq!(raw(&bench, "ChemID"), 0x1210);
}

#[test]
fn a_failed_proof_is_undone_on_a_sealed_gauge() {
    let bench = pack(BQ78350);
    let old = file(&bench, "old.bin");
    old.clone().with(0x4350, &[1]).save(&bench, "damaged.bin");
    bench.adjust("security=sealed");
    bench.run("apply damaged.bin --keys default").exits(5);
    assert_eq!(bench.json("info")["security"], "sealed");
    assert_eq!(Image::of(&bench), old);
}

#[test]
fn fets_that_a_command_turned_on_are_on_again() {
    let bench = pack(BQ78350);
    bench.run("command fets on").exits(0);
    assert!(resets(&bench, "apply golden.bin"));
    assert_eq!(raw(&bench, "ManufacturingStatus.FET_EN"), 1);
}

#[test]
fn a_reset_that_would_trip_a_permanent_fail_is_refused_before_the_write() {
    for (threshold, status) in [("3.9V", 4), ("1.9V", 0)] {
        // The golden pack enables permanent fails, which this one takes only at its reset.
        let golden = pack(BQ40Z50);
        let line = format!(
            "set 'Enabled PF A.SUV=1' SUV:Threshold={threshold} 'Mfg Status init.PF_EN=1' --allow \
             permanent-fail"
        );
        golden.run(&line).exits(0);
        let bench = pack(BQ40Z50);
        bench.adjust("physics=full");
        let image = Image::of(&golden).with_chemistry(BQ40Z50, 0x0418);
        image.save(&bench, "armed.bin");
        let run = bench.run("apply armed.bin --yes").exits(status);
        if status == 4 {
            run.says("hazard permanent-fail");
            assert_eq!(Image::of(&bench), file(&bench, "old.bin"));
        }
    }
}

#[test]
fn a_bq40z60_line_seals_a_pack_with_its_fets_on() {
    let bench = Bench::new("bq40z60");
    let export = "* Device Number 4600\nSettings,Manufacturing,Mfg Status init,0438,hex\n";
    bench.write("golden.gg.csv", export);
    bench.run("verify golden.gg.csv").exits(1);
    let run = bench.run("apply golden.gg.csv").exits(0);
    run.says("ends with a reset").says("lets the FETs turn on");
    assert_eq!(raw(&bench, "ManufacturingStatus"), 0x0438);
    assert!(!resets(&bench, "apply golden.gg.csv"));
    bench.run("verify golden.gg.csv").exits(0);
    bench.run("seal --yes").exits(0);
    assert_eq!(raw(&bench, "ManufacturingStatus"), 0x0438);
}

#[test]
fn an_initial_status_that_the_gauge_does_not_load_is_rolled_back() {
    let bench = Bench::with("bq40z60", "quirk=moved-status");
    let before = Image::of(&bench);
    let run = bench.run("set 'Mfg Status init.FET_EN=1'").exits(5);
    run.says("Mfg Status init is not proven");
    assert_eq!(Image::of(&bench), before);
}

#[test]
fn a_gauge_whose_initial_status_is_documented_is_not_reset() {
    let bench = Bench::new("bq40z50-r2");
    assert!(!resets(&bench, "set 'Mfg Status init.FET_EN=1'"));
}
