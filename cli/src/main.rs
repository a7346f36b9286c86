//! The `shingle` binary: reads the command line and hands over to one command.

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use shingle::{arrays, drives, replay};

/// A driver, emulator and RAID for host-managed SMR drives.
#[derive(Parser)]
#[command(name = "shingle", version)]
struct Cli {
    /// Print one JSON object instead of text
    #[arg(long, global = true)]
    json: bool,
    /// Log more; repeat for more still. -vvv logs every command that is sent to a drive
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    verbose: u8,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    #[command(flatten)]
    Drives(drives::Command),
    #[command(flatten)]
    Arrays(arrays::Command),
    #[command(flatten)]
    Replay(replay::Command),
}

fn main() -> ExitCode {
    let words = std::env::args_os().map(|word| word.to_string_lossy().into_owned());
    if let Err(cause) = shingle::size::refuse_parted_unit(&words.collect::<Vec<_>>()) {
        Cli::command()
            .error(clap::error::ErrorKind::InvalidValue, cause)
            .exit();
    }
    let cli = Cli::parse();
    let level = log::LevelFilter::iter().nth(2 + usize::from(cli.verbose));
    env_logger::Builder::new()
        .filter_level(level.unwrap_or(log::LevelFilter::Trace))
        .format(|out, record| {
            let level = record.level().as_str().to_lowercase();
            writeln!(out, "shingle: {level}: {}", record.args())
        })
        .init();
    let outcome = match cli.command {
        Command::Drives(command) => command.run(cli.json),
        Command::Arrays(command) => command.run(cli.json, Cli::command),
        Command::Replay(command) => command.run(cli.json),
    };
    let Err(failure) = outcome else {
        return ExitCode::SUCCESS;
    };
    if failure.exit_code() != 0 {
        // With standard error gone too, the exit code is all that can be said.
        let _ = writeln!(std::io::stderr(), "shingle: {failure}");
    }
    ExitCode::from(failure.exit_code())
}
