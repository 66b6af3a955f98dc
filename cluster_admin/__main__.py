from cluster_admin.main import main

main()
