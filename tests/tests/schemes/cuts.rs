//! Short runs of the power-cut suite. The `power-cuts` example makes the long one.

use shingle_tests::cases::Case;
use shingle_tests::cuts::{Campaign, Sabotage};

for_cases! { |_| true => a_cut_at_any_command_loses_nothing_flushed, random_cuts_in_a_long_run_lose_nothing_flushed }

fn a_cut_at_any_command_loses_nothing_flushed(case: Case) {
    let tally = Campaign {
        seed: 2,
        steps: 12,
        // Format 3 sends many more commands to such small zones.
        one_in: if case.is_elastic() {
            3 * case.drives.len() as u32
        } else {
            1
        },
        sabotage: None,
    }
    .run(&case.name)
    .unwrap();
    assert!(tally.cuts > 50 && tally.cuts_in_recovery > 0, "{tally:?}");
    assert!(case.parity == 0 || tally.with_drive_loss > 0, "{tally:?}");
}

fn random_cuts_in_a_long_run_lose_nothing_flushed(case: Case) {
    let tally = Campaign {
        seed: 1,
        steps: 600,
        one_in: 100,
        sabotage: None,
    }
    .run(&case.name)
    .unwrap();
    assert!(tally.cuts > 10, "{tally:?}");
    let moves_data = case.checksums || case.drives[0].profile.model().is_zoned();
    assert_eq!(tally.stats.collections > 0, moves_data, "{tally:?}");
    assert_eq!(
        tally.stats.ft_collections > 0,
        ["ft_raid", "ft_raid3", "ft_pack"].contains(&case.name.as_str()),
        "{tally:?}"
    );
}

#[test]
fn a_missing_flush_in_any_engine_is_caught() {
    for name in ["ft_raid", "raid5", "log1", "log4", "praid5"] {
        // Format 3 writes its root twice on every drive, and a cut would have to lose all of those.
        let second = if name == "log4" {
            Sabotage::AfterManifest
        } else {
            Sabotage::AfterCommit
        };
        for sabotage in [Sabotage::BeforeCommit, second] {
            let outcome = Campaign {
                seed: 2,
                steps: 300,
                one_in: 1,
                sabotage: Some(sabotage),
            }
            .run(name);
            let error = outcome.expect_err(&format!("{name} survives {sabotage:?}"));
            assert!(error.contains("cut "), "{error}");
        }
    }
}

/// The 135th cut of this run leaves such a stripe, beside two drives that are then lost.
#[test]
fn a_torn_stripe_whose_checksums_are_gone_is_not_taken_for_a_damaged_one() {
    let campaign = Campaign {
        seed: 1008,
        steps: 1200,
        one_in: 30,
        sabotage: None,
    };
    assert!(campaign.run("log4_two_parities").unwrap().cuts >= 135);
}
