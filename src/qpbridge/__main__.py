from qpbridge.cli.main import main

raise SystemExit(main())
