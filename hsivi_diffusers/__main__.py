from hsivi_diffusers.cli import main

raise SystemExit(main())
