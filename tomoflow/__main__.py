from tomoflow.cli import main

raise SystemExit(main())
