//! `shingle replay` and `shingle reproduce` as scripts see them.

use std::fs::{self, File};
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;

const TRACE: &str = "0,9,4096,w,0.0\n0,0,8192,r,0.5\n0,2048,512,w,2.0\n";

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        let folder = Self(TempDir::new().unwrap());
        folder.write("t.spc", TRACE);
        folder
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.0.path().join(name), text).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_shingle"));
        command.args(line.split(' ')).current_dir(self.0.path());
        command.stdin(Stdio::null());
        command
    }

    #[track_caller]
    fn text(&self, line: &str) -> String {
        succeeded(self.command(line).output().unwrap())
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"))).unwrap()
    }

    #[track_caller]
    fn fails(&self, line: &str, code: i32, cause: &str) {
        let output = self.command(line).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{line}: {message}");
        assert!(message.contains(cause), "{line}: {message}");
        assert!(output.stdout.is_empty());
    }
}

#[track_caller]
fn succeeded(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn json_has_the_keys_that_scripts_rely_on() {
    let report = Folder::new().json(
        "replay t.spc --scheme ft-raid,log --copies 2 --buffer 1% --spare 10% --disks 4 --verify",
    );
    let trace = &report["trace"];
    assert_eq!(
        [
            &trace["requests"],
            &trace["writes"],
            &trace["bytes_written"]
        ],
        [3, 2, 4608]
    );
    let results = report["results"].as_array().unwrap();
    assert_eq!(
        [&results[0]["scheme"], &results[1]["scheme"]],
        ["ft-raid", "log"]
    );
    for result in results {
        let number = |key: &str| result[key].as_f64().unwrap();
        assert_eq!(result["user_bytes_written"], 2 * 3 * 4096);
        let ratio = number("media_bytes_written") / number("user_bytes_written");
        assert!((number("write_amplification") - ratio).abs() < 1e-9);
        assert!(number("metadata_bytes_written") > 0.0 && number("modelled_seconds") > 0.0);
        assert!((0.01..0.75).contains(&number("usable_fraction")));
        assert_eq!(result["disks"].as_array().unwrap().len(), 4);
    }
}

#[test]
fn standard_input_gives_the_same_results_as_a_file() {
    let folder = Folder::new();
    let input = File::open(folder.0.path().join("t.spc")).unwrap();
    let piped = succeeded(
        folder
            .command("replay - --json")
            .stdin(input)
            .output()
            .unwrap(),
    );
    let piped: Value = serde_json::from_str(&piped).unwrap();
    assert_eq!(piped["results"], folder.json("replay t.spc")["results"]);
}

#[test]
fn bad_usage_and_bad_files_exit_with_two() {
    let folder = Folder::new();
    folder.write("bad.spc", &TRACE.replace("8192", "8.1E+06"));
    for (line, cause) in [
        ("replay bad.spc", "bad.spc, line 2: the size `8.1E+06`"),
        ("replay none.spc", "cannot open"),
        ("replay .", "folder"),
        ("replay", "TRACE"),
        ("replay t.spc --format msr", "line 1"),
        ("replay t.spc --scheme raid7", "ft-raid"),
        ("replay t.spc --copies 0", "--copies"),
        ("replay t.spc --disks 2", "at least 3"),
        ("replay t.spc --scheme raid5 --parity 2", "parity"),
        ("replay t.spc --scheme log --spare 99%", "spare"),
        ("replay t.spc --volume 5", "`0`"),
        ("replay t.spc --csv --json", "--csv"),
        ("replay t.spc --report t.spc", ".html"),
        ("replay t.spc --report no/r.html", "no/r.html"),
        ("replay t.spc --workload zipf", "--workload"),
        ("replay t.spc --requests 1", "--requests"),
        ("replay --workload uniform --skew 2", "--skew"),
        (
            "replay --workload uniform --size 900T --requests 1",
            "128 TiB",
        ),
        ("reproduce --traces none", "none"),
    ] {
        folder.fails(line, 2, cause);
    }
    assert_eq!(folder.read("t.spc"), TRACE);
}

#[test]
fn names_from_a_trace_stay_text_in_the_page_and_in_csv() {
    let folder = Folder::new();
    let name = "=<b>.log";
    folder.write(
        name,
        "fio version 2 iolog\n@SUM(1) write 0 1\n<script>&x write 0 1\n",
    );
    let csv = folder.text(&format!(
        "replay {name} --csv --report r.html --chart c.svg"
    ));
    let rows: Vec<_> = csv::Reader::from_reader(csv.as_bytes())
        .into_records()
        .collect();
    assert_eq!(rows.len(), 5);
    let first = rows[0].as_ref().unwrap();
    assert_eq!([&first[0], &first[1]], ["'=<b>.log", "'@SUM(1) <script>&x"]);

    let page = folder.read("r.html");
    assert!(page.contains("&lt;script&gt;&amp;x"));
    assert!(!page.contains("<script") && !page.contains("<b>"));
    assert!(!page.contains("src=") && !page.contains("href="));
    for chart in [
        "I/O time (modelled)",
        "GC count",
        "Power",
        "Load per disk: log",
    ] {
        assert!(page.contains(chart), "{chart}");
    }
    assert!(folder.read("c.svg").contains("=&lt;b&gt;.log"));
}

#[test]
fn a_generated_load_is_called_synthetic_in_every_output() {
    let folder = Folder::new();
    let line = "replay --workload zipf --size 8M --requests 50 --scheme raid5";
    assert!(
        folder
            .text(&format!("{line} --report r.html"))
            .contains("synthetic zipf")
    );
    assert!(folder.read("r.html").contains("synthetic zipf"));
    assert!(
        folder
            .text(&format!("{line} --csv"))
            .contains("synthetic zipf")
    );
    assert_eq!(folder.json(line)["trace"]["synthetic"], true);
}

#[test]
fn a_trace_without_writes_has_no_amplification() {
    let folder = Folder::new();
    folder.write("r.spc", "0,0,8192,r,0.5\n");
    let report = folder.json("replay r.spc --report r.html");
    assert!(report["results"][0]["write_amplification"].is_null());
    assert!(!folder.read("r.html").contains("NaN"));
}

#[test]
fn a_closed_pipe_ends_quietly_and_keeps_the_report() {
    let folder = Folder::new();
    let (_, writer) = std::io::pipe().unwrap();
    let output = folder
        .command("replay t.spc --report r.html")
        .stdout(writer)
        .output()
        .unwrap();
    assert!(output.status.success() && output.stderr.is_empty());
    assert!(folder.read("r.html").contains("</html>"));
}

#[test]
fn scratch_drives_are_timed_and_not_overwritten_unasked() {
    let folder = Folder::new();
    for name in ["a", "b", "c"] {
        folder.text(&format!("emu create {name} --profile cmr --size 64M"));
    }
    let line = "replay t.spc --drives a,b,c --verify --scheme";
    folder.fails(&format!("{line} raid5,ft-raid"), 1, "FTWrite");
    let result = &folder.json(&format!("{line} raid5"))["results"][0];
    assert!(result["measured_seconds"].as_f64().unwrap() > 0.0);
    assert!(result["modelled_seconds"].is_null() && result["energy_joules"].is_null());
    let bytes = |part: &str| result[format!("{part}_bytes_written")].as_u64().unwrap();
    assert_eq!(bytes("data"), 3 * 4096);
    assert_eq!(
        bytes("media"),
        bytes("data") + bytes("parity") + bytes("metadata")
    );

    folder.fails(&format!("{line} raid0"), 1, "--yes");
    assert_eq!(folder.json("array status a b c")["scheme"], "raid5");
    assert!(
        folder
            .text(&format!("{line} raid0 --yes"))
            .contains("(measured)")
    );
}

#[test]
fn emulated_scratch_drives_run_the_five_schemes_at_depth_and_count_as_in_memory() {
    let folder = Folder::new();
    for name in ["a", "b", "c", "d", "e"] {
        folder.text(&format!("emu create {name} --size 60M"));
    }
    let line = "replay --workload uniform --size 20M --requests 600 --reads 20% --buffer 200K \
                --flush-every 10 --queue-depth 4 --verify --scheme smr-raid5,ft-c-f,ft-c-m,ft-raid,raid5";
    let [memory, drives] =
        ["", " --drives a,b,c,d,e"].map(|more| folder.json(&format!("{line}{more}")));
    for scheme in 0..5 {
        let (memory, drives) = (&memory["results"][scheme], &drives["results"][scheme]);
        for key in [
            "scheme",
            "zone_bytes",
            "data_bytes_written",
            "parity_bytes_written",
            "blocks_verified",
        ] {
            assert_eq!(memory[key], drives[key], "{key} of {}", memory["scheme"]);
        }
    }
    assert_eq!(folder.json("probe a")["drives"][0]["ftwrite"], true);
}

#[test]
fn several_traces_and_a_sweep_give_a_run_for_each_and_figures_with_their_data() {
    let folder = Folder::new();
    folder.write("u.spc", &TRACE.replace("4096", "8192"));
    folder.write("d.toml", "rpm = 5400\n");
    let line = "replay t.spc u.spc --scheme raid5,smr-raid5+in-place --disk d.toml --host-cache 1G";
    let report = folder.json(&format!("{line} --sweep copies=1,3 --report r.html"));
    assert_eq!(report["sweep"], "copies");
    let runs = report["runs"].as_array().unwrap();
    let written: Vec<_> = runs
        .iter()
        .map(|run| &run["results"][1]["user_bytes_written"])
        .collect();
    assert_eq!(written, [3 * 4096, 9 * 4096, 4 * 4096, 12 * 4096]);
    assert_eq!(runs[3]["value"], "3");
    let data = folder.read("r-figures/gc-count-2.csv");
    let [one, three] = [2, 3].map(|run| &runs[run]["results"][1]["gc_count"]);
    assert_eq!(
        data,
        format!("copies,raid5,smr-raid5+in-place\n1,0,{one}\n3,0,{three}\n")
    );
    assert!(
        folder
            .read("r-figures/time-1.svg")
            .contains("stroke-dasharray")
    );
    assert_eq!(
        folder
            .text(&format!("{line} --csv --chart c.svg"))
            .lines()
            .count(),
        5
    );
    assert!(folder.read("c.svg").contains("url(#hatch1)"));

    for (flags, cause) in [
        ("--sweep colour=1", "choose from disks"),
        ("--sweep copies=1,0", "invalid value '0'"),
        ("--sweep copies", "write it like"),
        ("--sweep skew=1", "give --workload"),
        ("--sweep queue-depth=2 --pace", "leave one of them out"),
        ("--scheme log+in-place", "leave out +in-place"),
        ("--disk t.spc", "t.spc, line 1"),
        ("--disk none", "cannot read"),
    ] {
        folder.fails(&format!("replay t.spc {flags}"), 2, cause);
    }
    let sizes = folder.json("replay --workload uniform --scheme raid0 --sweep requests=5,7");
    assert_eq!(sizes["runs"][1]["trace"]["requests"], 7);
}

#[test]
fn reproduce_uses_the_traces_it_finds_and_labels_the_rest_synthetic() {
    let folder = Folder::new();
    let row = |n: u64| {
        format!(
            "12816637200{n:07},mds,0,Write,{},8192,9\n",
            n * 37 % 500 * 8192
        )
    };
    folder.write("mds_0.csv", &(0..300).map(row).collect::<String>());
    let report = folder.json("reproduce --traces . --requests 2000 --report r.html");
    for name in [
        "ft-raid-figure-9",
        "praid5-table-4",
        "ls-raid-figure-8",
        "ha-raid-figure-8c",
    ] {
        assert!(
            folder
                .read("r.html")
                .contains(&folder.read(&format!("r-figures/{name}.svg")))
        );
        assert!(
            folder
                .read(&format!("r-figures/{name}.csv"))
                .lines()
                .count()
                > 1
        );
    }
    let papers = report["papers"].as_array().unwrap();
    let synthetic: Vec<_> = papers.iter().map(|paper| &paper["synthetic"]).collect();
    assert_eq!(synthetic, [false, false, true, true]);
    assert_eq!(papers[0]["details"][1][0], "mds_0");
    assert_eq!(papers[3]["details"][1][0], "synthetic hm_0");
    let claims = papers
        .iter()
        .flat_map(|paper| paper["claims"].as_array().unwrap());
    let claims: Vec<_> = claims.collect();
    for claim in &claims {
        assert_eq!(
            claim["reached"] == false,
            claim["reason"].is_string(),
            "{claim}"
        );
    }
    // These follow from the algorithms alone, whatever the load and the model of time.
    for (measure, count) in [
        ("I/Os a stripe", 3),
        ("idle disks", 2),
        ("rebuild reads for", 1),
        ("bytes written seq", 1),
    ] {
        let named = claims
            .iter()
            .filter(|c| c["measure"].as_str().unwrap().starts_with(measure));
        assert_eq!(
            named.filter(|claim| claim["reached"] == true).count(),
            count,
            "{measure}"
        );
    }
}

#[test]
fn slips_are_named_before_the_run() {
    let folder = Folder::new();
    let load = "replay --workload uniform --requests 1000000000";
    folder.fails(&format!("{load} --size 20 TB"), 2, "write `--size 20TB`");
    folder.fails("emu create d --size=1.5 G", 2, "write `--size 1.5G`");
    folder.fails("replay t.spc --buffer 2 %", 2, "write `--buffer 2%`");
    folder.fails(
        &format!("{load} --report nodir/r.html"),
        2,
        "the folder nodir does not exist",
    );
    folder.fails("replay t.spc --columns offset=2", 2, "size is missing");
}

#[test]
fn the_output_says_how_the_trace_was_read_and_the_page_how_it_was_made() {
    let folder = Folder::new();
    folder.write("my.txt", "0 0 4096 8192 0\n1500 0 0 4096 1\n");
    folder.fails("replay my.txt", 2, "--unit bytes");
    let line = "replay my.txt --unit bytes --scheme smr-raid5,ft-raid";
    let output = folder
        .command(&format!("{line} --report r.html"))
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("too small to tell"));
    let read = "Lasts 1.50 s, read with offsets and sizes in bytes, times in ms, 0 for a write";
    assert!(succeeded(output).contains(read));
    let page = folder.read("r.html");
    let version = concat!("Shingle ", env!("CARGO_PKG_VERSION"));
    for part in [
        read,
        version,
        &format!("shingle {line} --report r.html"),
        "too small to tell",
    ] {
        assert!(page.contains(part), "{part}");
    }
    let report = folder.json(line);
    assert_eq!(report["trace"]["units"]["size"], "bytes");
    assert_eq!(report["trace"]["duration_seconds"], 1.5);
    assert!(
        report["warnings"][0]
            .as_str()
            .unwrap()
            .contains("too small")
    );
    let cost = |index: usize| &report["results"][index]["buffer_cost_bytes"];
    assert_eq!([cost(0), cost(1)], [25 << 20, 25 << 20]);
}

#[test]
fn what_will_not_fit_in_memory_is_refused_and_does_not_abort() {
    let folder = Folder::new();
    let wide = |n: u64| format!("f.dat write {} {}\n", n << 30, 1 << 30);
    folder.write(
        "wide.log",
        &(0..5000).map(wide).collect::<Vec<_>>().concat(),
    );
    for line in [
        "--workload uniform --size 100T --requests 900000000",
        "wide.log",
        "--workload uniform --size 1T --requests 400000 --scheme ha-raid",
    ] {
        let script = format!("ulimit -d 160000 && exec \"$0\" replay {line}");
        let mut shell = Command::new("sh");
        shell.args(["-c", &script, env!("CARGO_BIN_EXE_shingle")]);
        let output = shell.current_dir(folder.0.path()).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{line}: {message}");
        assert!(message.contains("not enough memory"), "{line}: {message}");
    }
}
